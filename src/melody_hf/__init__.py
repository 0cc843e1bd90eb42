"""MeLoDy: text or music in, music out.

The names below are the public interface. They load on first use, so that `melody-hf --help` needs
no torch.
"""

import importlib
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "AngleScheduler": "melody_hf.scheduler",
    "Arranger": "melody_hf.models.arranger",
    "AudioAutoencoderKL": "melody_hf.models.codecs",
    "Codec": "melody_hf.models.codecs",
    "Conditions": "melody_hf.models.conditions",
    "DualPathDiffusionModel": "melody_hf.models.dpd",
    "MeLoDyPipeline": "melody_hf.pipeline.melody",
    "MeLoDyPipelineOutput": "melody_hf.pipeline.output",
    "MuLanModel": "melody_hf.models.mulan",
    "Plan": "melody_hf.music.plan",
    "Planner": "melody_hf.models.planner",
    "Score": "melody_hf.music.score",
    "Section": "melody_hf.music.plan",
    "SemanticLM": "melody_hf.models.lm",
    "SemanticTokenizer": "melody_hf.models.semantic",
    "Timeline": "melody_hf.prompts.forms",
    "Widener": "melody_hf.models.widener",
}
# diffusers looks for a component's class, and for its base class, in the module that
# model_index.json names, which is this one.
_FOR_LOADING = {
    "ClapMuLan": "melody_hf.models.clap",
    "StockCodec": "melody_hf.models.codecs",
    "ModelMixin": "diffusers",
    "SchedulerMixin": "diffusers",
    "PreTrainedModel": "transformers",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    home = _HOMES.get(name) or _FOR_LOADING.get(name)
    if home is None:
        raise AttributeError(f"module 'melody_hf' has no attribute {name!r}")
    return getattr(importlib.import_module(home), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
