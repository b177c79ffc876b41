"""The feedback schemes, one per file."""
