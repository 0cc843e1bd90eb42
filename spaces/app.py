"""The demo, for a Space.

MELODY_MODEL and MELODY_LORA choose what it plays; `melody-hf push --space` publishes it.
"""

from melody_hf.cli import main

raise SystemExit(main(["demo"]))
