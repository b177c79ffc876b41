"""The 5G NR codebooks at rank 1 (3GPP TS 38.214, 5.2.2.2), as real bits."""
