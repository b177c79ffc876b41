"""A comparison's results as rows, tables and figures."""
