"""Estimands whose bounds are estimated directly, each with its scores."""
