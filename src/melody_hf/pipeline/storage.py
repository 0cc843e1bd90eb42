"""Saving and loading a pipeline, and refusing one that is damaged or whose parts do not belong together."""

import json
import os
import tempfile
from pathlib import Path
from typing import Any, Self

import torch
from diffusers import DiffusionPipeline
from huggingface_hub import snapshot_download
from huggingface_hub.errors import HFValidationError
from huggingface_hub.utils import validate_repo_id
from transformers import AutoModel, AutoTokenizer

import melody_hf
from melody_hf.files import PathLike, replacing

FORMAT_VERSION = 1
INDEX = "model_index.json"
SHIPPED = Path(melody_hf.__file__).parent / "checkpoints"
HUB_OPTIONS = ("cache_dir", "token", "revision", "local_files_only", "force_download")


def load_text_encoder(name: str, dtype: torch.dtype = torch.float32, **hub: Any) -> dict[str, Any]:
    """The `text_encoder` and `tokenizer` components, from the cache if they are there: that needs no network."""

    def load(**options: Any) -> dict[str, Any]:
        encoder = AutoModel.from_pretrained(name, dtype=dtype, use_safetensors=True, **hub | options)
        return {"text_encoder": encoder, "tokenizer": AutoTokenizer.from_pretrained(name, **hub | options)}

    try:
        try:
            return load(local_files_only=not hub.get("force_download"))
        except (OSError, ValueError):
            return load()
    except Exception as error:  # transformers passes on whatever its HTTP client raises
        raise OSError(
            f"The text encoder {name} is not in the cache and could not be downloaded ({_first_line(error)}). "
            "Connect to huggingface.co once, or pass text_encoder= and tokenizer= to from_pretrained."
        ) from error


def _first_line(error: Exception) -> str:
    return (str(error).strip() or type(error).__name__).splitlines()[0]


def _read_index(folder: Path) -> dict[str, Any]:
    try:
        index = json.loads((folder / INDEX).read_text(encoding="utf-8-sig"))
        version = int(index["format_version"])
    except FileNotFoundError:
        raise FileNotFoundError(f"{folder} has no {INDEX}. Name the folder that save_pretrained wrote.") from None
    except (ValueError, KeyError, TypeError) as error:
        raise OSError(f"{folder / INDEX} is damaged, or not a MeLoDy pipeline's. Copy or download it again.") from error
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{folder} has format version {version}, and melody_hf {melody_hf.__version__} reads up to "
            f"{FORMAT_VERSION}. Upgrade melody_hf."
        )
    return index


def _text_encoder_name(folder: Path) -> str:
    path = folder / "mulan" / "config.json"
    try:
        return str(json.loads(path.read_text(encoding="utf-8-sig"))["text_encoder_name"])
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise OSError(f"{path} is damaged or missing. Copy or download the checkpoint again.") from error


class StoredPipeline(DiffusionPipeline):
    """diffusers' storage, made to work for components that are not its own."""

    name: str | None = None  # as given to `from_pretrained`, without the folders above it

    def register_modules(self, **modules: Any) -> None:
        super().register_modules(**modules)
        for name, module in modules.items():
            if type(module).__name__ in melody_hf.__all__:  # by its public name, so that our files are free to move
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
        return str(
            snapshot_download(pretrained_model_name, allow_patterns=["*.json", "*.safetensors", "*.txt", "*.md"], **hub)
        )

    @classmethod
    def _locate(cls, name: str, options: dict[str, Any]) -> Path:
        if (Path(name) / INDEX).is_file():
            return Path(name)
        if name in {folder.name for folder in SHIPPED.glob("*")}:
            return SHIPPED / name
        if Path(name).is_dir():
            return Path(name)
        advice = 'Give "melody-mini", a folder that save_pretrained wrote, or a Hub id such as "user/repo".'
        try:
            validate_repo_id(name)
        except HFValidationError:
            raise FileNotFoundError(f"There is no checkpoint at {name}. {advice}") from None
        if "/" not in name:
            raise FileNotFoundError(f"There is no checkpoint at {name}. {advice}")
        try:
            return Path(cls.download(name, **options))
        except Exception as error:
            raise OSError(
                f"{name} is no folder, and the Hub did not give it ({_first_line(error)}). {advice}"
            ) from error

    @classmethod
    def from_pretrained(cls, pretrained_model_name_or_path: PathLike, **kwargs: Any) -> Self:
        """Load "melody-mini", a folder or a Hub id. Asking for `dtype=torch.float32` also sets `precision` to "fp32"."""
        name = os.fspath(pretrained_model_name_or_path)
        folder = cls._locate(name, kwargs)
        index = _read_index(folder)
        legacy = kwargs.pop("torch_dtype", None)
        asked = kwargs.pop("dtype", None) or legacy
        dtype = asked or torch.float32  # fp16 files would otherwise load as a mix of both
        hub = {option: kwargs.pop(option) for option in HUB_OPTIONS if option in kwargs}
        hub.pop("revision", None)
        if index.get("text_encoder") == [None, None] and not {"text_encoder", "tokenizer"} <= kwargs.keys():
            kwargs = load_text_encoder(_text_encoder_name(folder), dtype, **hub) | kwargs
        try:
            for component, entry in index.items():
                if (
                    isinstance(entry, list)
                    and entry[0]
                    and component not in kwargs
                    and not (folder / component).is_dir()
                ):
                    raise FileNotFoundError(f"its {component} folder is missing")
            pipe = super().from_pretrained(str(folder), dtype=dtype, **kwargs | {"use_safetensors": True})
        except Exception as error:  # each library has its own errors for a damaged file
            raise OSError(
                f"The checkpoint {name} is damaged or incomplete ({_first_line(error)}). Copy or download it again."
            ) from error
        pipe.name = Path(name).resolve().name if Path(name).is_dir() else name
        if asked == torch.float32:
            pipe.precision = "fp32"
        return pipe

    def save_pretrained(self, save_directory: PathLike, **kwargs: Any) -> None:
        """Write every component as safetensors. Other files in the folder stay, and a failed save changes nothing."""
        folder = Path(save_directory)
        if folder.is_file():
            raise NotADirectoryError(f"Cannot save to {folder}: it is a file. Name a folder.")
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder, prefix=".saving-") as draft:
            super().save_pretrained(draft, **kwargs | {"safe_serialization": True})
            for path in (Path(draft) / INDEX, *Path(draft).glob("*/*config.json")):
                config = json.loads(path.read_text(encoding="utf-8"))
                config.pop("_name_or_path", None)  # the folder that it was loaded from is nobody else's business
                path.write_text(json.dumps(config, indent=2, sort_keys=True) + "\n", encoding="utf-8")
            for entry in sorted(Path(draft).iterdir(), key=lambda entry: entry.name == INDEX):
                with replacing(folder / entry.name) as target:
                    entry.rename(target)
