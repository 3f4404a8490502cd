"""`python -m rtqmc` is the `rtqmc` command."""

import sys

from rtqmc.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
