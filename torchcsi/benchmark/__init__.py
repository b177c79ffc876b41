"""Time, memory and accuracy of the estimators and their peers."""
