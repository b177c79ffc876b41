"""Linear estimators, Kalman filters and oracle bounds."""
