"""Draw or convert channels."""
