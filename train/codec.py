"""Train a codec, and compare it with eType II; the same as `torchcsi codec`."""

import sys

from torchcsi.commands.main import main

if __name__ == "__main__":
    sys.exit(main(["codec", *sys.argv[1:]]))
