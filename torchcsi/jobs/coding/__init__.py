"""The jobs of `torchcsi encode` and `torchcsi decode`."""
