"""Run the command line as ``python -m e2bstats``."""

import sys

from e2bstats.cli import main

if __name__ == "__main__":
    sys.exit(main())
