"""Pilot patterns, the operator Θ and noise."""
