"""Reads and writes torchcsi's own versioned files."""
