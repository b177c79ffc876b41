"""`feedback`: codecs and other schemes, by their payload, speed and report period."""
