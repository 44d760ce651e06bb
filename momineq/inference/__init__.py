"""What the methods share: the problem, its identified set, statistics, profiling, projection."""
