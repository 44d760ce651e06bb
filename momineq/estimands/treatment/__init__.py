"""Bounds on treatment effects: Lee's, Manski and Pepper's, and those from imperfect instruments."""
