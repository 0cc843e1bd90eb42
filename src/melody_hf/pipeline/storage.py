"""Saving and loading a pipeline, and refusing one that is damaged or whose parts do not belong together."""

import json
import os
import tempfile
from pathlib import Path
from typing import Any, Self

import torch
from diffusers import DiffusionPipeline
from huggingface_hub import snapshot_download
from safetensors import SafetensorError, safe_open
from transformers import AutoModel, AutoTokenizer

import melody_hf
from melody_hf.files import PathLike, replacing
from melody_hf.pipeline import card
from melody_hf.pipeline.hub import PUSH_OPTIONS, check_repo_id, first_line, is_hub_id, upload

FORMAT_VERSION = 1
INDEX = "model_index.json"
SHIPPED = Path(melody_hf.__file__).parent / "checkpoints"
HUB_OPTIONS = ("cache_dir", "token", "revision", "local_files_only", "force_download")
SUFFIXES = (
    ".json",
    ".safetensors",
    ".txt",
    ".md",
)  # all that travels to or from the Hub: no pickles and no code
_NAMING = (
    'Give "melody-mini", a folder that save_pretrained wrote, or a Hub id such as "user/repo".'
)


def load_text_encoder(name: str, dtype: torch.dtype = torch.float32, **hub: Any) -> dict[str, Any]:
    """The `text_encoder` and `tokenizer` components, from the cache if they are there: that needs no network."""

    def load(**options: Any) -> dict[str, Any]:
        options = hub | options
        # With peft installed, transformers asks the Hub for an adapter too, and heeds only `adapter_kwargs` there.
        encoder = AutoModel.from_pretrained(
            name, dtype=dtype, use_safetensors=True, adapter_kwargs=options, **options
        )
        return {
            "text_encoder": encoder,
            "tokenizer": AutoTokenizer.from_pretrained(name, **options),
        }

    try:
        try:
            return load(local_files_only=not hub.get("force_download"))
        except (OSError, ValueError):
            return load()
    except Exception as error:  # transformers passes on whatever its HTTP client raises
        raise OSError(
            f"The text encoder {name} is not in the cache and could not be downloaded ({first_line(error)}). "
            "Connect to huggingface.co once, or pass text_encoder= and tokenizer= to from_pretrained."
        ) from error


def _read_index(folder: Path, name: str | None = None) -> dict[str, Any]:
    name = name or str(folder)
    try:
        index = json.loads((folder / INDEX).read_text(encoding="utf-8-sig"))
        version = int(index["format_version"])
    except FileNotFoundError:
        raise FileNotFoundError(
            f"{name} has no {INDEX}. Name the folder that save_pretrained wrote."
        ) from None
    except (ValueError, KeyError, TypeError) as error:
        raise OSError(
            f"{name}/{INDEX} is damaged, or not a MeLoDy pipeline's. Copy or download it again."
        ) from error
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{name} has format version {version}, and melody_hf {melody_hf.__version__} reads up to "
            f"{FORMAT_VERSION}. Upgrade melody_hf."
        )
    return index


def _text_encoder_name(folder: Path) -> str:
    path = folder / "mulan" / "config.json"
    try:
        return str(json.loads(path.read_text(encoding="utf-8-sig"))["text_encoder_name"])
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise OSError(
            f"{path} is damaged or missing. Copy or download the checkpoint again."
        ) from error


def _components(index: dict[str, Any]) -> list[str]:
    """Those that have a folder."""
    return [name for name, entry in index.items() if isinstance(entry, list) and entry and entry[0]]


def _check_tensors(model: Any, folder: Path, variant: str | None) -> None:
    """Both libraries only warn of a tensor that the file lacks, and leave it random or empty."""
    files = folder.glob(f"*.{variant}*.safetensors" if variant else "*.safetensors")
    if model.state_dict().keys() <= card.tensor_shapes(files).keys():
        return
    # Some tensors are renamed as they load, and only the loader knows which.
    _, report = type(model).from_pretrained(
        folder, variant=variant, use_safetensors=True, output_loading_info=True
    )
    if missing := sorted(report["missing_keys"]):
        raise OSError(
            f"its {folder.name} lacks {len(missing)} of its tensors, such as {missing[0]}"
        )


def _has_same_weights(saved: Path, source: Path) -> bool:
    """Whether `saved` holds all the values of `source`, in whatever precision."""
    try:
        for path in (
            path for path in pipeline_files(source).values() if path.suffix == ".safetensors"
        ):
            with (
                safe_open(path, "pt") as old,
                safe_open(saved / path.relative_to(source), "pt") as new,
            ):
                if not all(
                    old.get_tensor(key).float().equal(new.get_tensor(key).float())
                    for key in old.keys()
                ):  # noqa: SIM118
                    return False
    except (OSError, SafetensorError):  # another layout
        return False
    return True


def _make_portable(saved: Path) -> None:
    for path in (saved / INDEX, *saved.glob("*/*config.json")):
        config = json.loads(path.read_text(encoding="utf-8"))
        config.pop(
            "_name_or_path", None
        )  # the folder that it was loaded from is nobody else's business
        for name in _components(config) if path.name == INDEX else ():
            if config[name][0].startswith(
                "melody_hf."
            ):  # assigned to the pipeline, and so recorded by its file
                config[name][0] = "melody_hf"
        path.write_text(json.dumps(config, indent=2, sort_keys=True) + "\n", encoding="utf-8")


def pipeline_files(folder: Path) -> dict[str, Path]:
    """What makes up the pipeline in `folder`, by relative path: not its caches, logs or training checkpoints."""
    components = _components(_read_index(folder))
    paths = [
        path
        for path in sorted(folder.glob("*/*"))
        if path.parent.name in components and path.suffix in SUFFIXES
    ]
    return {path.relative_to(folder).as_posix(): path for path in (folder / INDEX, *paths)}


def push_folder(folder: Path, repo_id: str, **options: Any) -> str:
    """Publish a saved pipeline as it is stored, with its own card if a person wrote that."""
    own, index = card.read_card(folder), _read_index(folder)

    def text(name: str) -> str:
        if not card.is_authored(own):
            return card.pipeline_card(folder, index, name)
        return (
            card.copied(own) if folder.parent == SHIPPED else own
        )  # so that a fine-tuned successor replaces it

    return upload(pipeline_files(folder), repo_id, text, **options)


class StoredPipeline(DiffusionPipeline):
    """diffusers' storage, made to work for components that are not its own."""

    name: str | None = None  # as given to `from_pretrained`, without the folders above it
    folder: Path | None = None  # where it was loaded from
    _optional_components = ["text_encoder", "tokenizer"]  # noqa: RUF012 (saved as None, they load by name)

    def register_modules(self, **modules: Any) -> None:
        super().register_modules(**modules)
        for name, module in modules.items():
            if (
                type(module).__name__ in melody_hf.__all__
            ):  # by its public name, so that our files are free to move
                self.register_to_config(**{name: ("melody_hf", type(module).__name__)})

    def check_components(self) -> None:
        """Tokens and latents mean something only to the models that were trained on them."""
        for user in ("lm", "dpd"):
            for source, expected in (getattr(self, user).config.trained_with or {}).items():
                if getattr(self, source).config.weights_id != expected:
                    raise ValueError(
                        f"This pipeline's {user} was trained with another {source}. Train it again on this one "
                        f"(examples/train_{user}.py), or put back the {source} that it was trained with."
                    )

    @classmethod
    def download(cls, pretrained_model_name: str, **kwargs: Any) -> str:
        """diffusers' own refuses components from other libraries."""
        hub = {name: kwargs[name] for name in HUB_OPTIONS if kwargs.get(name) is not None}

        def fetch(*patterns: str) -> str:
            try:
                return str(
                    snapshot_download(pretrained_model_name, allow_patterns=list(patterns), **hub)
                )
            except Exception as error:
                raise OSError(
                    f"{pretrained_model_name} is no folder, and the Hub did not give it ({first_line(error)}). "
                    f"{_NAMING} A private one needs `hf auth login` or token=."
                ) from error

        index = _read_index(
            Path(fetch(INDEX)), pretrained_model_name
        )  # refuse before the weights are downloaded
        return fetch(
            INDEX,
            card.CARD,
            *(f"{name}/*{suffix}" for name in _components(index) for suffix in SUFFIXES),
        )

    @classmethod
    def _locate(cls, name: str, options: dict[str, Any]) -> Path:
        if (Path(name) / INDEX).is_file():
            return Path(name)
        if name in {folder.name for folder in SHIPPED.glob("*")}:
            return SHIPPED / name
        if Path(name).is_dir():
            return Path(name)
        if not is_hub_id(name):
            raise FileNotFoundError(f"There is no checkpoint at {name}. {_NAMING}")
        return Path(cls.download(name, **options))

    @classmethod
    def from_pretrained(cls, pretrained_model_name_or_path: PathLike, **kwargs: Any) -> Self:
        """Load "melody-mini", a folder or a Hub id. `dtype=torch.float32` also sets `precision` to "fp32"."""
        name = os.fspath(pretrained_model_name_or_path)
        folder = cls._locate(name, kwargs)
        index = _read_index(folder)
        legacy = kwargs.pop("torch_dtype", None)
        asked = kwargs.pop("dtype", None) or legacy
        dtype = asked or torch.float32  # fp16 files would otherwise load as a mix of both
        hub = {option: kwargs.pop(option) for option in HUB_OPTIONS if option in kwargs}
        hub.pop("revision", None)
        if (
            index.get("text_encoder") == [None, None]
            and not {"text_encoder", "tokenizer"} <= kwargs.keys()
        ):
            kwargs = load_text_encoder(_text_encoder_name(folder), dtype, **hub) | kwargs
        stored = [component for component in _components(index) if component not in kwargs]
        try:
            if missing := [component for component in stored if not (folder / component).is_dir()]:
                raise FileNotFoundError(f"its {missing[0]} folder is missing")
            pipe = super().from_pretrained(
                str(folder), dtype=dtype, **kwargs | {"use_safetensors": True}
            )
            for component in stored:
                if isinstance(model := getattr(pipe, component, None), torch.nn.Module):
                    _check_tensors(model, folder / component, kwargs.get("variant"))
        except Exception as error:  # each library has its own errors for a damaged file
            raise OSError(
                f"The checkpoint {name} is damaged or incomplete ({first_line(error)}). Copy or download it again."
            ) from error
        pipe.name = Path(name).resolve().name if Path(name).is_dir() else name
        pipe.folder = folder.absolute()
        if asked == torch.float32:
            pipe.precision = "fp32"
        return pipe

    def save_pretrained(
        self,
        save_directory: PathLike,
        *,
        push_to_hub: bool = False,
        repo_id: str | None = None,
        **kwargs: Any,
    ) -> None:
        """Write every component as safetensors, and a card unless a person has written or edited the one there.

        Other files in the folder stay and are never pushed, and a failed save changes nothing.
        """
        folder, options = (
            Path(save_directory),
            {name: kwargs.pop(name) for name in PUSH_OPTIONS if name in kwargs},
        )
        if folder.is_file():
            raise NotADirectoryError(f"Cannot save to {folder}: it is a file. Name a folder.")
        models = [model for model in self.components.values() if isinstance(model, torch.nn.Module)]
        if any(".lora_A." in key for model in models for key, _ in model.named_parameters()):
            raise ValueError(
                "A pipeline with a live LoRA would not load again. Call unload_lora_weights() first, "
                "after fuse_lora() if you want to keep its effect."
            )
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder, prefix=".saving-") as temporary:
            draft = Path(temporary)
            super().save_pretrained(temporary, **kwargs | {"safe_serialization": True})
            _make_portable(draft)
            if card.is_replaceable(card.read_card(folder)):
                (draft / card.CARD).write_text(
                    self._card(draft, folder.resolve().name), encoding="utf-8"
                )
            for entry in sorted(draft.iterdir(), key=lambda entry: entry.name == INDEX):
                with replacing(folder / entry.name) as target:
                    entry.rename(target)
        if push_to_hub:
            push_folder(folder, repo_id or folder.resolve().name, **options)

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
        with tempfile.TemporaryDirectory() as folder:
            self.save_pretrained(folder)
            return push_folder(
                Path(folder),
                repo_id,
                commit_message=commit_message,
                private=private,
                token=token,
                create_pr=create_pr,
            )

    def _card(self, saved: Path, name: str) -> str:
        """A person's card, with its data and figures, holds only for the weights that it came with."""
        if (
            self.folder
            and card.is_authored(own := card.read_card(self.folder))
            and _has_same_weights(saved, self.folder)
        ):
            return card.copied(own)
        return card.pipeline_card(saved, _read_index(saved), name)
