"""The training and feedback protocols; any estimator plugs in."""
