"""``python -m treegpu``."""

import sys

from treegpu.cli import main

if __name__ == "__main__":
    sys.exit(main())
