"""Pilot patterns, the operator Θ, noise and least-squares solvers."""
