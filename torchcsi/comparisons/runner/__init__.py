"""A plan in, samples out: blocks, workers and resuming."""
