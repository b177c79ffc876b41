"""Reads users' files of channels and of measurements, whatever their layout."""
