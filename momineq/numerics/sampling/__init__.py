"""Samplers: sequential Monte Carlo, and the GHK simulator of truncated normals."""
