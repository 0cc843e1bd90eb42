"""diffusers' saving and loading, made safe, and made to work for components not its own."""

import json
import os
import tempfile
from pathlib import Path
from typing import Any, Self

import diffusers
import torch
from diffusers import DiffusionPipeline
from safetensors import SafetensorError, safe_open

import melody_hf
from melody_hf.files import PathLike
from melody_hf.kernels.placement import place
from melody_hf.storage import card, loading
from melody_hf.storage.hub import PUSH_OPTIONS, check_repo_id, first_line, is_hub_id, push_folder
from melody_hf.storage.layout import (
    EARLIER_VERSION,
    FORMAT_VERSION,
    INDEX,
    PUBLIC_PARTS,
    SHIPPED,
    pipeline_files,
    read_index,
    stored_components,
)
from melody_hf.storage.saving import saving


class StoredPipeline(DiffusionPipeline):
    name: str | None = None  # as given to `from_pretrained`, without the folders above it
    folder: Path | None = None  # where it was loaded from
    # The first two are loaded by name if they are None.
    _optional_components = ["text_encoder", "tokenizer", "planner", "arranger", "widener"]  # noqa: RUF012

    def register_modules(self, **modules: Any) -> None:
        super().register_modules(**modules)
        for name, module in modules.items():
            # Recorded by its public name, so that our files are free to move.
            if type(module).__name__ in melody_hf.__all__:
                self.register_to_config(**{name: ("melody_hf", type(module).__name__)})

    @classmethod
    def download(cls, pretrained_model_name: str, **kwargs: Any) -> str:
        """diffusers' own refuses components from other libraries."""
        return loading.download_pipeline(pretrained_model_name, **kwargs)

    @classmethod
    def from_pretrained(cls, pretrained_model_name_or_path: PathLike, **kwargs: Any) -> Self:
        """Load "melody-base", "melody-small", "melody-mini", a folder or a Hub id.

        `dtype=torch.float32` also sets `precision` to "fp32". `device_map` names one device, or is
        "balanced" for the best one, with a small planner and arranger on the CPU.
        """
        name = os.fspath(pretrained_model_name_or_path)
        device_map = kwargs.pop("device_map", None)
        device = None if device_map is None else loading.mapped_device(device_map)
        folder = loading.local_folder(name)
        if folder is None and not is_hub_id(name):
            raise FileNotFoundError(f"There is no checkpoint at {name}. {loading.NAMING}")
        legacy_dtype = kwargs.pop("torch_dtype", None)
        dtype = kwargs.pop("dtype", None) or legacy_dtype
        source = folder or Path(cls.download(name, **kwargs))
        with loading.reading(source) as files:
            # Without a dtype, fp16 files would load as a mix of fp16 and fp32.
            pipe = cls._load(files, name, dtype or torch.float32, kwargs)
            if folder is not None and folder.parent != SHIPPED:  # a save may replace its files
                for model in pipe._models():
                    loading.unmap(model)
        pipe.name = loading.name_of(folder) if folder else name
        pipe.folder = source.absolute()
        if dtype == torch.float32:
            pipe.precision = "fp32"
        if device is not None and device_map == "balanced":
            place(pipe.components, device)
        elif device is not None:
            pipe.to(device)
        return pipe

    @classmethod
    def _load(cls, folder: Path, name: str, dtype: torch.dtype, kwargs: dict[str, Any]) -> Self:
        index = read_index(folder)
        hub = {option: kwargs.pop(option) for option in loading.HUB_OPTIONS if option in kwargs}
        hub.pop("revision", None)  # the text encoder has revisions of its own
        is_given = {"text_encoder", "tokenizer"} <= kwargs.keys()
        if index.get("text_encoder") == [None, None] and not is_given:
            encoder_name = loading.text_encoder_name(folder)
            kwargs = loading.load_text_encoder(encoder_name, dtype, **hub) | kwargs
        codec, entry = None, index.get("vae") or ["melody_hf"]
        if entry[0] not in (None, "melody_hf"):  # a user's class, which diffusers cannot check
            options = {"dtype": dtype, "variant": kwargs.get("variant")}
            codec = kwargs.get("vae") or loading.load_own_codec(folder, entry, **options)
            kwargs["vae"] = None
        stored = [component for component in stored_components(index) if component not in kwargs]
        try:
            for component in stored:
                if not (folder / component).is_dir():
                    raise FileNotFoundError(f"its {component} folder is missing")
            kwargs |= {"dtype": dtype, "use_safetensors": True}
            pipe = super().from_pretrained(str(folder), **kwargs)
            for component in stored:
                if isinstance(model := getattr(pipe, component, None), torch.nn.Module):
                    loading.check_tensors(model, folder / component, kwargs.get("variant"))
        except Exception as error:  # each library has its own errors for a damaged file
            raise OSError(
                f"The checkpoint {name} is damaged or incomplete ({first_line(error)}). "
                "Copy or download it again."
            ) from error
        if codec is not None:
            pipe.register_modules(vae=codec)
        if "text_encoder" in stored:
            pipe.text_encoder.use_kernels = False  # see `LocalKernelsModel`
        return pipe

    def save_pretrained(
        self,
        save_directory: PathLike,
        *,
        push_to_hub: bool = False,
        repo_id: str | None = None,
        **kwargs: Any,
    ) -> None:
        """Write every component as safetensors, and a card unless a person wrote the one there.

        A save is all or nothing. Other files in the folder stay, and are never pushed.
        """
        folder = Path(save_directory).expanduser()
        name = folder.resolve().name
        options = {option: kwargs.pop(option) for option in PUSH_OPTIONS if option in kwargs}
        if any(".lora_A." in key for model in self._models() for key in model.state_dict()):
            raise ValueError(
                "A pipeline with a live LoRA would not load again. Call unload_lora_weights() "
                "first, after fuse_lora() if you want to keep its effect."
            )
        with saving(folder, kwargs.get("variant")) as draft:
            super().save_pretrained(str(draft), **kwargs | {"safe_serialization": True})
            _make_portable(draft, self._format_version)
            if card.is_replaceable(card.read_card(folder)):
                (draft / card.CARD).write_text(self._card(draft, name), encoding="utf-8")
        if push_to_hub:
            push_folder(folder, repo_id or name, **options)

    def push_to_hub(
        self,
        repo_id: str,
        commit_message: str | None = None,
        private: bool | None = None,
        token: str | None = None,
        create_pr: bool = False,
    ) -> str:
        """Publish the pipeline with a card, and return its address."""
        check_repo_id(repo_id)
        options = {"private": private, "token": token, "create_pr": create_pr}
        with tempfile.TemporaryDirectory() as folder:
            self.save_pretrained(folder)
            return push_folder(Path(folder), repo_id, commit_message=commit_message, **options)

    @property
    def _format_version(self) -> int:
        """The lowest that holds it, so that older releases open what they can play."""
        reads_notes = any(getattr(model.config, "note_tracks", False) for model in self._models())
        has_parts = any(type(model).__name__ in PUBLIC_PARTS for model in self._models())
        is_newer = reads_notes or has_parts or self.arranger is not None
        return FORMAT_VERSION if is_newer else EARLIER_VERSION

    def _models(self) -> list[torch.nn.Module]:
        return [part for part in self.components.values() if isinstance(part, torch.nn.Module)]

    def _card(self, saved: Path, name: str) -> str:
        """A person's card, with its data and figures, holds only for the weights it came with."""
        if self.folder is not None:
            own = card.read_card(self.folder)
            if card.is_authored(own) and _has_same_weights(saved, self.folder):
                return card.copied(own)
        return card.pipeline_card(saved, read_index(saved), name)


class _WrongLoader(DiffusionPipeline):
    """What `DiffusionPipeline.from_pretrained` finds, since it looks for classes in diffusers."""

    @classmethod
    def extract_init_dict(cls, *arguments: Any, **options: Any) -> Any:
        raise ValueError(
            "Load this checkpoint with melody_hf.MeLoDyPipeline.from_pretrained, which also loads "
            "its text encoder and checks its files."
        )


if not hasattr(diffusers, "MeLoDyPipeline"):
    diffusers.MeLoDyPipeline = _WrongLoader


def _has_same_weights(saved: Path, source: Path) -> bool:
    """Whether `saved` holds all the values of `source`, in whatever precision."""
    try:
        for name, path in pipeline_files(source).items():
            if path.suffix != ".safetensors":
                continue
            with safe_open(path, "pt") as old, safe_open(saved / name, "pt") as new:
                for key in old.keys():  # noqa: SIM118
                    if not old.get_tensor(key).float().equal(new.get_tensor(key).float()):
                        return False
    except (OSError, SafetensorError):  # another layout
        return False
    return True


def _make_portable(saved: Path, version: int) -> None:
    for path in (saved / INDEX, *saved.glob("*/*config.json")):
        config = json.loads(path.read_text(encoding="utf-8"))
        config.pop("_name_or_path", None)  # the folder that it was loaded from is private
        if path.name == INDEX:
            config["format_version"] = version
        for name in stored_components(config) if path.name == INDEX else ():
            # A component that was assigned to the pipeline is recorded by its file.
            if config[name][0].startswith("melody_hf."):
                config[name][0] = "melody_hf"
        path.write_text(json.dumps(config, indent=2, sort_keys=True) + "\n", encoding="utf-8")
