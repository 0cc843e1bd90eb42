"""The Gradio app.

The page is in `static/`, and calls `web.py`. `takes.py` makes its takes, `store.py` keeps them, and
`radio.py` makes its stream. `api.py` has the public routes, and `space.py` publishes it all.
"""

import importlib
import os
from types import ModuleType


def zero_gpu() -> ModuleType | None:
    """The `spaces` package, if this runs on ZeroGPU.

    Every Space has it, and nobody else needs it.
    """
    if os.environ.get("SPACES_ZERO_GPU", "").lower() not in ("1", "t", "true"):
        return None
    return importlib.import_module("spaces")


zero_gpu()  # it must be imported before anything probes CUDA, as importing diffusers does
