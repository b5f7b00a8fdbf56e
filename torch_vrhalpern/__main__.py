"""`python -m torch_vrhalpern`, which is also how torchrun starts the command line."""

import sys

from .cli import main

if __name__ == "__main__":
    sys.exit(main())
