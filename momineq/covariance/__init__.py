"""Variance estimators: clusters, two-way clusters, HAC, surveys and small-sample corrections."""
