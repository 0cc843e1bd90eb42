"""LoRAs for DPD and the LM, behind diffusers' usual methods.

They need peft, from the `train` extra.

A LoRA is one safetensors file. Its keys start with "dpd." or "lm.", and its metadata holds the
format version, each component's rank, alpha and targets, and the components whose tokens it was
trained on.
"""

import json
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar

import torch
from diffusers.loaders.lora_base import LoraBaseMixin
from huggingface_hub import hf_hub_download
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor, nn

from melody_hf.files import PathLike, replacing
from melody_hf.storage.saving import check_destination

LORA_VERSION = 1
WEIGHT_NAME = "pytorch_lora_weights.safetensors"
TARGETS = {
    "dpd": r"blocks\.\d+\..*\.(to_q|to_kv|to_out|to_inner|projection|output\.first|output\.second)",
    "lm": r"llama\.layers\.\d+\..*_proj",
}


def add_adapter(
    model: nn.Module, name: str, r: int, lora_alpha: float, target_modules: str
) -> None:
    import peft

    config = peft.LoraConfig(r=r, lora_alpha=lora_alpha, target_modules=target_modules)
    with warnings.catch_warnings():
        # Several adapters are intended.
        warnings.filterwarnings("ignore", "Already found a `peft_config`")
        peft.inject_adapter_in_model(config, model, name)


def _read(
    source: str, weight_name: str, hub: dict[str, Any]
) -> tuple[dict[str, Tensor], dict[str, Any], dict[str, Any]]:
    path = Path(source) / weight_name if Path(source).is_dir() else Path(source)
    if not path.is_file():
        advice = f"Give a .safetensors file, or a folder or Hub id that has {weight_name}."
        if Path(source).is_dir() or source.count("/") != 1 or source.endswith(".safetensors"):
            raise FileNotFoundError(f"There is no LoRA at {source}. {advice}")
        try:
            path = Path(hf_hub_download(source, weight_name, **hub))
        except Exception as error:  # the Hub's client has many
            raise OSError(f"{source} is not here, and the Hub did not give it. {advice}") from error
    try:
        with safe_open(path, "pt") as file:
            metadata, tensors = file.metadata(), {key: file.get_tensor(key) for key in file.keys()}  # noqa: SIM118
        if (version := int(metadata["format_version"])) <= LORA_VERSION:
            return (
                tensors,
                json.loads(metadata["lora_adapter_metadata"]),
                json.loads(metadata["trained_with"]),
            )
    except (SafetensorError, KeyError, TypeError, ValueError) as error:
        raise OSError(
            f"{path} is damaged, or not a MeLoDy LoRA. examples/train_lora.py writes them."
        ) from error
    raise ValueError(
        f"{path} has LoRA format version {version}, newer than {LORA_VERSION}. Upgrade melody_hf."
    )


def trained_with(source: str) -> dict[str, Any]:
    """The `weights_id` of each component whose tokens or latents a LoRA was trained on."""
    return _read(source, WEIGHT_NAME, {})[2]


class MeLoDyLoraLoaderMixin(LoraBaseMixin):
    _lora_loadable_modules: ClassVar = list(TARGETS)
    _lora_names: Mapping[str, str] = {}

    def load_lora_weights(
        self,
        pretrained_model_name_or_path: PathLike,
        adapter_name: str | None = None,
        weight_name: str = WEIGHT_NAME,
        **hub: Any,
    ) -> None:
        """Add a LoRA from a file, a folder or a Hub id, and make it the active one."""
        import peft

        source = os.path.expanduser(pretrained_model_name_or_path)  # noqa: PTH111 (may be an id)
        tensors, configs, trained_with = _read(source, weight_name, hub)
        present = {name for names in self.get_list_adapters().values() for name in names}
        name = adapter_name or next(
            f"default_{n}" for n in range(len(present) + 1) if f"default_{n}" not in present
        )
        if name in present or "." in name:
            raise ValueError(
                f"The adapter name {name!r} is taken or has a dot. Pass another adapter_name."
            )
        for component, expected in trained_with.items():
            if getattr(getattr(self, component).config, "weights_id", None) != expected:
                raise ValueError(
                    f"The LoRA {source} was trained with another {component}. Load it into its "
                    "own base model."
                )
        try:
            for component, config in configs.items():
                model, prefix = getattr(self, component), f"{component}."
                # Peft draws initial weights, which must not move a user's seed.
                with torch.random.fork_rng(devices=[]):
                    add_adapter(model, name, **config)
                own = {
                    key.removeprefix(prefix): value
                    for key, value in tensors.items()
                    if key.startswith(prefix)
                }
                if own.keys() != peft.get_peft_model_state_dict(model, adapter_name=name).keys():
                    raise RuntimeError("other layers")
                peft.set_peft_model_state_dict(model.eval(), own, name)
        except (RuntimeError, ValueError) as error:
            self.delete_adapters(name) if present else self.unload_lora_weights()
            raise ValueError(
                f"The LoRA {source} does not fit this model's layers. Load it into its own base "
                "model."
            ) from error
        self.set_adapters(name)
        is_local = Path(source).exists()  # its folders are private
        self._lora_names = {
            **self._lora_names,
            name: Path(source).resolve().name if is_local else source,
        }

    def _active_loras(self) -> dict[str, float]:
        """The weight of each that is live, by the name that it was loaded as."""
        layers: Any = self.lm.modules() if getattr(self.lm, "peft_config", None) else ()
        layer = next((each for each in layers if hasattr(each, "lora_alpha")), None)
        if layer is None or layer.disable_adapters:
            return {}
        return {
            self._lora_names.get(name, name): layer.scaling[name]
            * layer.r[name]
            / layer.lora_alpha[name]
            for name in layer.active_adapters
            if name in layer.scaling
        }

    def save_lora_weights(self, save_directory: PathLike, adapter_name: str | None = None) -> None:
        """Write one adapter, by default the active one."""
        import peft

        name = adapter_name or next(iter(self.get_active_adapters()), None)
        tensors, configs = {}, {}
        for component in (c for c, names in self.get_list_adapters().items() if name in names):
            model = getattr(self, component)
            configs[component] = {
                key: getattr(model.peft_config[name], key)
                for key in ("r", "lora_alpha", "target_modules")
            }
            for key, value in peft.get_peft_model_state_dict(model, adapter_name=name).items():
                tensors[f"{component}.{key}"] = value.detach().cpu().contiguous()
        if not tensors:
            raise ValueError("This pipeline has no such LoRA to save. Load or train one first.")
        sources = {
            c: getattr(getattr(self, c).config, "weights_id", None)
            for c in ("vae", "semantic_tokenizer", "mulan")
        }
        metadata = {
            "format_version": str(LORA_VERSION),
            "base_model": self.name or "",
            "lora_adapter_metadata": json.dumps(configs),
            "trained_with": json.dumps(sources),
        }
        folder = Path(save_directory).expanduser()
        check_destination(folder)
        folder.mkdir(parents=True, exist_ok=True)
        with replacing(folder / WEIGHT_NAME) as draft:
            save_file(tensors, draft, metadata)

    def fuse_lora(self, components: list[str] | None = None, **options: Any) -> None:
        super().fuse_lora(components or self._lora_loadable_modules, **options)

    def unfuse_lora(self, components: list[str] | None = None, **options: Any) -> None:
        super().unfuse_lora(components or self._lora_loadable_modules, **options)
