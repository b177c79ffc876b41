"""Measure time and memory against the reference and the peers; the same as `torchcsi speed`."""

import sys

from torchcsi.commands.main import main

if __name__ == "__main__":
    sys.exit(main(["speed", *sys.argv[1:]]))
