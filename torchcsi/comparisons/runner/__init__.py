"""Runs any comparison in blocks of trials: on several processes, and resumably."""
