"""Pilot learning; the only package that imports Lightning."""
