"""NMSE, rate and confidence intervals."""
