"""What crosses the uplink."""
