"""Mixing a piece's layers."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from melody_hf.pipeline.output import MeLoDyPipelineOutput


def mix_layers(layers: Mapping[str, "MeLoDyPipelineOutput"]) -> "MeLoDyPipelineOutput":
    """Their sum, with a recipe that names them."""
    from melody_hf.pipeline.recipes import fingerprint

    first = next(iter(layers.values()))
    total: Any = sum(layer.audios for layer in layers.values())
    own = {"layer": None, "layers": list(layers), "fingerprint": fingerprint(total[0])}
    return dataclasses.replace(first, audios=total, recipes=[(first.recipes or [{}])[0] | own])
