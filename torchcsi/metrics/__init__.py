"""Scores of what the base station has learned, and their confidence intervals."""
