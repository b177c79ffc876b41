"""`python -m torchcsi`, which is what `torchrun -m torchcsi` starts."""

from torchcsi.commands.main import main

raise SystemExit(main())
