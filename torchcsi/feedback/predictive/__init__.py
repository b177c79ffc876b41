"""The codec that sends what has changed since the last report."""
