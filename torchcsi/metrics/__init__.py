"""Scores of what the gNB has learned, and their confidence intervals."""
