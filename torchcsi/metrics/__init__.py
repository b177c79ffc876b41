"""NMSE, downlink rate and confidence intervals."""
