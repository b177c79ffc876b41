"""Training the pursuit codec."""
