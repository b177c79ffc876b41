"""From flags to calls. Imports no torch until a command runs, so that `--help` is quick."""
