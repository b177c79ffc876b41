"""Compare codecs by the throughput of a network of cells; the same as `torchcsi network`."""

import sys

from torchcsi.commands.main import main

if __name__ == "__main__":
    sys.exit(main(["network", *sys.argv[1:]]))
