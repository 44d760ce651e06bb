"""Fast searches for models that are linear in their parameters.

They invert the same tests as the general searches do. Each gives None where it cannot vouch for its
answer, and the general search then takes over.
"""
