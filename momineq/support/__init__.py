"""Checks of arguments, notes and warnings, workers, and the progress bar."""
