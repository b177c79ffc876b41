"""Comparisons of methods on the same draws: the runner, and a plan for each command."""
