"""Compare the NMSE of estimators and feedback schemes; the same as `torchcsi nmse`."""

import sys

from torchcsi.commands.main import main

if __name__ == "__main__":
    sys.exit(main(["nmse", *sys.argv[1:]]))
