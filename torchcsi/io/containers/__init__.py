"""Opens a file and lists its arrays."""
