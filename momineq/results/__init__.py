"""Lazy, cached answers: fits, saved fits, and the numbers that plots need."""
