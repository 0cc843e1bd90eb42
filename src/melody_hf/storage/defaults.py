"""Which shipped model to use when none is named. Importing this needs no torch."""

import os

from melody_hf.storage.layout import SHIPPED, read_json

DEFAULT_MODEL = "melody-small"
FIRST_MODEL = "melody-mini"  # the default of the first release, on which its users' files were made
SHIPPED_MODELS = (DEFAULT_MODEL, FIRST_MODEL)


def default_model(lora: str | None = None) -> str:
    """The one that `lora` was trained on, if any."""
    if not lora:
        return DEFAULT_MODEL
    from melody_hf.storage.lora import trained_with

    sources = trained_with(os.path.expanduser(lora))  # noqa: PTH111 (it may be a Hub id)
    first = {
        path.parent.name: read_json(path) for path in (SHIPPED / FIRST_MODEL).glob("*/config.json")
    }
    fits = all(first.get(name, {}).get("weights_id") == own for name, own in sources.items())
    return FIRST_MODEL if fits else DEFAULT_MODEL
