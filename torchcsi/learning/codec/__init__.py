"""Trains a codec: a baseline or the user's own. `learning/pursuit/` trains the pursuit codec."""
