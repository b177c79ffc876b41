"""Learn pilots through an unrolled S-CoSaMP; the same as `torchcsi pilots`."""

import sys

from torchcsi.commands.main import main

if __name__ == "__main__":
    sys.exit(main(["pilots", *sys.argv[1:]]))
