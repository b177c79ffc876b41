"""Training of pilots and of the learned estimator; the only package that imports Lightning."""
