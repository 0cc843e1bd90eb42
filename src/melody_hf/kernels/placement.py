"""Where each model goes when the user has named no device, and on how many cores it runs."""

import contextlib
from collections.abc import Mapping
from typing import Any

import torch

from melody_hf.models.capture import is_capturing
from melody_hf.models.dpd import DualPathDiffusionModel
from melody_hf.models.lm import SemanticLM
from melody_hf.models.sentences import SentenceModel
from melody_hf.threads import half_of_the_threads

# In weights. A GPU takes a hundred launches for a token, however small the model. Below this size,
# we estimate that the CPU's one call of ONNX Runtime is done sooner.
WORTH_LAUNCHING = 20e6
# A wider DPD's operations are so long that its threads lose little by waiting.
WIDEST = 512


def place(components: Mapping[str, Any], device: torch.device) -> None:
    """Move the models to `device`, but for the small ones that write token by token."""
    for model in components.values():
        if isinstance(model, torch.nn.Module):
            model.to("cpu" if _is_faster_on_cpu(model, device) else device)


def shares_cores(dpd: DualPathDiffusionModel | None, device: torch.device) -> bool:
    return dpd is not None and device.type == "cpu" and dpd.config.hidden_size <= WIDEST


def threads_for(
    dpd: DualPathDiffusionModel | None, device: torch.device
) -> contextlib.AbstractContextManager[None]:
    return half_of_the_threads() if shares_cores(dpd, device) else contextlib.nullcontext()


def _is_faster_on_cpu(model: torch.nn.Module, device: torch.device) -> bool:
    if isinstance(model, SemanticLM) and is_capturing(device):
        return False
    if isinstance(model, SentenceModel | SemanticLM):
        size = sum(weight.numel() for weight in model.llama.layers.parameters())
        return size < WORTH_LAUNCHING and model.dtype == torch.float32  # which that call needs
    return False
