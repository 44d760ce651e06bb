"""Brackets as surveys label them: the words, one label's readings, and a column's one reading."""
