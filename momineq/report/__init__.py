"""Summaries, comparison tables, plots and saved results, all made from plain records."""
