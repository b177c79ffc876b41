"""Learns pilots through an unrolled S-CoSaMP."""
