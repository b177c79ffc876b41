"""The estimator whose rule for the powers is a trained network."""
