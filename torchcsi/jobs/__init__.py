"""Whole tasks from input to report, for Python and the commands alike."""
