"""The tracker of taps that come and go."""
