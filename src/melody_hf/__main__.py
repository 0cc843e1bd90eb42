import sys

from melody_hf.cli import main

if __name__ == "__main__":
    sys.exit(main())
