"""From measurements to a channel estimate, one algorithm a file."""
