"""`python -m jaxhet`."""

import sys

from jaxhet.cli import main

if __name__ == "__main__":
    sys.exit(main())
