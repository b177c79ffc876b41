"""Pursuits that pick taps or coefficients a few at a time."""
