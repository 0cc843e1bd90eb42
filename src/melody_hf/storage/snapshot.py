"""The models that a generation plays with, and the LoRAs that are in them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torch import nn

from melody_hf.models.dpd import DualPathDiffusionModel
from melody_hf.models.lm import SemanticLM


@dataclass(frozen=True)
class Snapshot:
    name: str | None  # of the pipeline, as it was loaded
    lm: SemanticLM
    dpd: DualPathDiffusionModel
    loras: dict[str, float]  # the weight of each, live or fused

    @property
    def is_adapted(self) -> bool:
        """Whether a LoRA may have taught the models words that the planner does not know."""
        return bool(self.loras) or getattr(self.lm.config, "has_fused_lora", False)


def recipe_loras(models: Mapping[str, nn.Module]) -> dict[str, float]:
    """A LoRA that weighs differently in the components is listed for each: "mine (lm)"."""
    own = {component: loras_of(model) for component, model in models.items()}
    listed = {}
    for component, loras in own.items():
        for label, weight in loras.items():
            is_even = all(other.get(label) == weight for other in own.values())
            listed[label if is_even else f"{label} ({component})"] = weight
    return listed


def loras_of(model: nn.Module) -> dict[str, float]:
    """The weight of each LoRA that is heard, by the name of its file, folder or repository."""
    loras = dict(getattr(model, "unloaded_loras", {}))
    layer = _first_lora_layer(model)
    if layer is None or layer.disable_adapters:
        return loras
    for name in layer.merged_adapters or layer.active_adapters:
        if name in layer.scaling:
            label = getattr(model, "lora_labels", {}).get(name, name)
            if label in loras:  # such as two folders called OUT
                label = f"{label} ({len(loras) + 1})"
            loras[label] = round(layer.scaling[name] * layer.r[name] / layer.lora_alpha[name], 12)
    return loras


def is_fused(model: nn.Module) -> bool:
    """Whether it has a LoRA that is fused and still loaded."""
    layer = _first_lora_layer(model)
    return layer is not None and layer.merged


def _first_lora_layer(model: nn.Module) -> Any:
    layers = model.modules() if hasattr(model, "peft_config") else ()
    return next((layer for layer in layers if hasattr(layer, "lora_alpha")), None)
