"""Data sets for training codecs: repeatable splits of UEs, written once and read in pieces."""
