"""Autoencoders: the learned codecs of the literature, as baselines and as a start for your own."""
