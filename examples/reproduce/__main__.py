"""The entry point of `python examples/reproduce` and `python -m reproduce`."""

import sys
from pathlib import Path

if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
    from reproduce.command import main

    main()
