"""The trust-region search, applied to the moments of a model.

`source` gives the moments and their slopes. A method gives a `CriticalValue`. From those two,
`ends` finds confidence sets, and `lowest` the point that decides a test.
"""
