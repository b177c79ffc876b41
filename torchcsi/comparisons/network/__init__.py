"""`simulate_network`: codecs compared by the throughput of a network of cells."""
