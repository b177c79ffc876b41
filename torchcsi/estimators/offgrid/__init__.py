"""Bayesian estimation of paths at any angle and delay."""
