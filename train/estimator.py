"""Train the learned estimator; the same as `torchcsi estimator`."""

import sys

from torchcsi.commands.main import main

if __name__ == "__main__":
    sys.exit(main(["estimator", *sys.argv[1:]]))
