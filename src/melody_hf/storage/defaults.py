"""Which shipped model to use when none is named. Importing this needs no torch."""

from collections.abc import Mapping
from typing import Any

from melody_hf.storage.layout import SHIPPED, read_json

MODEL_OF_PRESET = {"base": "melody-base", "small": "melody-small", "mini": "melody-mini"}
SHIPPED_MODELS = tuple(MODEL_OF_PRESET.values())
DEFAULT_MODEL = "melody-base"
FIRST_MODEL = "melody-mini"  # the default of the first release, whose runs name no model


def shipped_with(weights_ids: Mapping[str, Any]) -> str | None:
    """The shipped model whose components have these `weights_id`s, if there is one."""
    for name in SHIPPED_MODELS:
        configs = (SHIPPED / name).glob("*/config.json")
        own = {path.parent.name: read_json(path).get("weights_id") for path in configs}
        if weights_ids.items() <= own.items():
            return name
    return None
