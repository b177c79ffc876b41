"""Least squares and Gram products; knows nothing of pilots or channels."""
