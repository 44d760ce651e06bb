"""Searches for the ends of a confidence set: along a line, and by projection."""
