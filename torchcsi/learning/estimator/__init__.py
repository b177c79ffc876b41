"""Trains the learned estimator, alone or together with pilots."""
