"""Numerical routines that know no statistics and import nothing from the rest of the package."""
