"""The closed loop: pilots aimed at what the station does not know, and signs sent back."""
