"""LoRAs for DPD and the LM, behind diffusers' usual methods.

They need peft, from the `train` extra.

A LoRA is one safetensors file. Its keys start with "dpd." or "lm.", and its metadata holds the
format version, each component's rank, alpha and targets, and the components whose tokens it was
trained on.
"""

import contextlib
import copy
import itertools
import json
import os
import threading
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, ClassVar

import torch
from diffusers.loaders.lora_base import LoraBaseMixin
from huggingface_hub import hf_hub_download
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor, nn

from melody_hf.files import PathLike, replacing
from melody_hf.notices import warn
from melody_hf.storage.defaults import DEFAULT_MODEL, shipped_with
from melody_hf.storage.saving import check_destination
from melody_hf.storage.snapshot import Snapshot, is_fused, loras_of, recipe_loras

LORA_VERSION = 1
WEIGHT_NAME = "pytorch_lora_weights.safetensors"
TARGETS = {
    "dpd": r"blocks\.\d+\..*\.(to_q|to_kv|to_out|to_inner|projection|output\.first|output\.second)",
    "lm": r"llama\.layers\.\d+\..*_proj",
}

# Not one for each pipeline, since a pipeline that held a lock could not be copied or pickled.
_changing_models = threading.RLock()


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
            configs = json.loads(metadata["lora_adapter_metadata"])
            return tensors, configs, json.loads(metadata["trained_with"])
    except (SafetensorError, KeyError, TypeError, ValueError) as error:
        raise OSError(
            f"{path} is damaged, or not a MeLoDy LoRA. examples/train_lora.py writes them."
        ) from error
    raise ValueError(
        f"{path} has LoRA format version {version}, newer than {LORA_VERSION}. Upgrade melody_hf."
    )


def default_model(lora: str | None = None) -> str:
    """The shipped model that `lora` was trained on, or else the default."""
    if not lora:
        return DEFAULT_MODEL
    *_, trained_with = _read(os.path.expanduser(lora), WEIGHT_NAME, {})  # noqa: PTH111 (may be an id)
    return shipped_with(trained_with) or DEFAULT_MODEL


class MeLoDyLoraLoaderMixin(LoraBaseMixin):
    """Each change is made to copies of DPD and the LM, which then take their places.

    So a generation or a stream that has begun keeps the models that it began with.
    """

    _lora_loadable_modules: ClassVar = list(TARGETS)

    def snapshot(self) -> Snapshot:
        """The models that LoRAs change, as they are now. Later changes leave them alone."""
        with _changing_models:
            lm, dpd = self.lm, self.dpd
        return Snapshot(self.name, lm, dpd, recipe_loras({"dpd": dpd, "lm": lm}))

    def load_lora_weights(
        self,
        pretrained_model_name_or_path: PathLike,
        adapter_name: str | None = None,
        weight_name: str = WEIGHT_NAME,
        **hub: Any,
    ) -> None:
        """Add a LoRA from a file, a folder or a Hub id, and make it the active one."""
        source = os.path.expanduser(pretrained_model_name_or_path)  # noqa: PTH111 (may be an id)
        tensors, configs, trained_with = _read(source, weight_name, hub)
        for component, expected in trained_with.items():
            if getattr(getattr(self, component).config, "weights_id", None) != expected:
                raise ValueError(
                    f"The LoRA {source} was trained with another {component}. Load it into "
                    f"{shipped_with(trained_with) or 'its own base model'}."
                )
        is_local = Path(source).exists()  # the folders above it are private
        label = Path(source).resolve().name if is_local else source
        with self._changing():
            self._unfuse_first()
            name = self._free_name(adapter_name)
            try:
                for component, config in configs.items():
                    model = getattr(self, component)
                    _load_adapter(model, name, config, tensors, f"{component}.")
                    model.lora_labels = getattr(model, "lora_labels", {}) | {name: label}
            except (RuntimeError, ValueError) as error:
                raise ValueError(
                    f"The LoRA {source} does not fit this model's layers. Load it into its own "
                    "base model."
                ) from error
            super().set_adapters(name)
            super().enable_lora()

    def save_lora_weights(self, save_directory: PathLike, adapter_name: str | None = None) -> None:
        """Write one adapter, by default the active one."""
        import peft

        name = adapter_name or next(iter(self.get_active_adapters()), None)
        tensors, configs = {}, {}
        for component in (c for c, names in self.get_list_adapters().items() if name in names):
            model = getattr(self, component)
            stored = ("r", "lora_alpha", "target_modules")
            configs[component] = {key: getattr(model.peft_config[name], key) for key in stored}
            for key, value in peft.get_peft_model_state_dict(model, adapter_name=name).items():
                tensors[f"{component}.{key}"] = value.detach().cpu().contiguous()
        if not tensors:
            raise ValueError("This pipeline has no such LoRA to save. Load or train one first.")
        makers = ("vae", "semantic_tokenizer", "mulan")
        sources = {each: getattr(getattr(self, each).config, "weights_id", None) for each in makers}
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

    def set_adapters(self, adapter_names: list[str] | str, adapter_weights: Any = None) -> None:
        with self._changing():
            self._unfuse_first()
            super().set_adapters(adapter_names, adapter_weights)

    def delete_adapters(self, adapter_names: list[str] | str) -> None:
        with self._changing():
            self._unfuse_first()
            super().delete_adapters(adapter_names)

    def disable_lora(self) -> None:
        with self._changing():
            self._unfuse_first()
            super().disable_lora()

    def enable_lora(self) -> None:
        with self._changing():
            super().enable_lora()

    def fuse_lora(self, components: list[str] | None = None, **options: Any) -> None:
        with self._changing(changes_weights=True):
            self._unfuse_first(components)
            super().enable_lora()
            super().fuse_lora(components or list(TARGETS), **options)

    def unfuse_lora(self, components: list[str] | None = None, **options: Any) -> None:
        with self._changing(changes_weights=True):
            super().unfuse_lora(components or list(TARGETS), **options)

    def unload_lora_weights(self) -> None:
        """Remove every LoRA's layers. One that was fused stays in the weights, and in recipes."""
        with self._changing():
            for model in self._adaptable().values():
                if is_fused(model):
                    model.unloaded_loras = loras_of(model)
            if is_fused(self.lm):
                self.lm.config.has_fused_lora = True
            super().unload_lora_weights()

    def _adaptable(self) -> dict[str, Any]:
        return {component: getattr(self, component) for component in TARGETS}

    @contextlib.contextmanager
    def _changing(self, changes_weights: bool = False) -> Iterator[None]:
        """Put copies in the models' places, and the models back if the block fails."""
        with _changing_models:
            before = self._adaptable()
            copies = {name: _copy(model, changes_weights) for name, model in before.items()}
            self.register_modules(**copies)
            try:
                yield
            except BaseException:
                self.register_modules(**before)
                raise

    def _unfuse_first(self, components: list[str] | None = None) -> None:
        """A fused layer ignores its adapters, so no change to them would be heard."""
        if fused := [name for name in components or TARGETS if is_fused(getattr(self, name))]:
            warn(
                "The fused LoRA was taken out of the weights again, to make this change. To keep "
                "it there, call unload_lora_weights() right after fuse_lora()."
            )
            self.unfuse_lora(fused)

    def _free_name(self, wanted: str | None) -> str:
        taken = {name for names in self.get_list_adapters().values() for name in names}
        defaults = (f"default_{n}" for n in itertools.count())
        name = wanted or next(name for name in defaults if name not in taken)
        if name in taken or "." in name:
            raise ValueError(
                f"The adapter name {name!r} is taken or has a dot. Pass another adapter_name."
            )
        return name


def _load_adapter(
    model: nn.Module, name: str, config: dict[str, Any], tensors: dict[str, Tensor], prefix: str
) -> None:
    import peft

    with torch.random.fork_rng(devices=[]):  # peft's initial weights must not move a user's seed
        add_adapter(model, name, **config)
    own = {key.removeprefix(prefix): t for key, t in tensors.items() if key.startswith(prefix)}
    if own.keys() != peft.get_peft_model_state_dict(model, adapter_name=name).keys():
        raise ValueError("it adapts other layers")
    peft.set_peft_model_state_dict(model.eval(), own, name)


def _copy(model: nn.Module, with_weights: bool) -> nn.Module:
    # An offloading hook refers to the pipeline's other models, which must not be copied.
    shared = [getattr(model, "_hf_hook", None), *(() if with_weights else model.parameters())]
    return copy.deepcopy(model, memo={id(each): each for each in shared})
