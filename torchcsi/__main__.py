"""`python -m torchcsi`, which is what `torchrun -m torchcsi` starts."""

from torchcsi.cli.main import main

raise SystemExit(main())
