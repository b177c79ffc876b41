"""Sweeps, figures and reports."""
