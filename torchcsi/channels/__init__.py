"""Draws or converts channels."""
