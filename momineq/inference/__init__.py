"""What the methods share: the moments' t values, the identified set, statistics and searches."""
