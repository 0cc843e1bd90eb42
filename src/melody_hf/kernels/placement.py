"""Where each model goes, when the user has named no device."""

from collections.abc import Mapping
from typing import Any

import torch

from melody_hf.models.capture import is_capturing
from melody_hf.models.lm import SemanticLM
from melody_hf.models.sentences import SentenceModel

# In weights. A GPU takes a hundred launches for a token, however small the model. Below this size,
# we estimate that the CPU's one call of ONNX Runtime is done sooner.
WORTH_LAUNCHING = 20e6


def place(components: Mapping[str, Any], device: torch.device) -> None:
    """Move the models to `device`, but for the small ones that write token by token."""
    for model in components.values():
        if isinstance(model, torch.nn.Module):
            model.to("cpu" if _is_faster_on_cpu(model, device) else device)


def _is_faster_on_cpu(model: torch.nn.Module, device: torch.device) -> bool:
    if isinstance(model, SemanticLM) and is_capturing(device):
        return False
    if isinstance(model, SentenceModel | SemanticLM):
        size = sum(weight.numel() for weight in model.llama.layers.parameters())
        return size < WORTH_LAUNCHING and model.dtype == torch.float32  # which that call needs
    return False
