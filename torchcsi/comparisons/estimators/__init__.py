"""`nmse` and `rate`: estimators under the paper's three schemes."""
