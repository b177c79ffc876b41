"""Compare the 5G codebooks, the predictive codec and the echo; the same as `torchcsi feedback`."""

import sys

from torchcsi.commands.main import main

if __name__ == "__main__":
    sys.exit(main(["feedback", *sys.argv[1:]]))
