"""Compare multi-user downlink rates; the same as `torchcsi rate`."""

import sys

from torchcsi.commands.main import main

if __name__ == "__main__":
    sys.exit(main(["rate", *sys.argv[1:]]))
