"""Sweeps, recovery from files, figures and reports."""
