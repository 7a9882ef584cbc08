"""`python -m torchrcc`, which is also how torchrun starts the command."""

import sys

from torchrcc.app.cli import main

if __name__ == "__main__":
    sys.exit(main())
