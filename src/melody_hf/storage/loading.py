"""Finding a pipeline's folder, and loading the parts that diffusers does not."""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from huggingface_hub import snapshot_download
from transformers import AutoModel, AutoTokenizer

from melody_hf.files import locked
from melody_hf.models.codecs import Codec
from melody_hf.storage.card import CARD, tensor_shapes
from melody_hf.storage.defaults import SHIPPED_MODELS
from melody_hf.storage.hub import first_line
from melody_hf.storage.layout import (
    COUNTED,
    INDEX,
    LOCK,
    SHIPPED,
    SUFFIXES,
    current,
    has_pipeline,
    read_index,
    read_json,
    stored_components,
    variant_of,
    weight_files,
)

HUB_OPTIONS = ("cache_dir", "token", "revision", "local_files_only", "force_download")
NAMING = (
    'Give "melody-base", "melody-small", "melody-mini", a folder that save_pretrained wrote, or a '
    'Hub id such as "user/repo".'
)


def local_folder(name: str) -> Path | None:
    """A folder with a pipeline outranks a shipped checkpoint of the same name."""
    path = Path(name).expanduser()
    if has_pipeline(path):
        return path
    if name in SHIPPED_MODELS:
        return SHIPPED / name
    return path if path.is_dir() else None


def name_of(folder: Path) -> str:
    """For recipes. Only a shipped checkpoint goes by its bare name, since replays trust that."""
    folder = folder.resolve()
    is_namesake = folder.parent != SHIPPED and folder.name in SHIPPED_MODELS
    return f"./{folder.name}" if is_namesake else folder.name


def download_pipeline(repo_id: str, **options: Any) -> str:
    hub = {name: options[name] for name in HUB_OPTIONS if options.get(name) is not None}

    def fetch(*patterns: str) -> str:
        try:
            return str(snapshot_download(repo_id, allow_patterns=list(patterns), **hub))
        except Exception as error:
            raise OSError(
                f"{repo_id} is no folder, and the Hub did not give it ({first_line(error)}). "
                f"{NAMING} A private one needs `hf auth login` or token=."
            ) from error

    index = read_index(Path(fetch(INDEX)), repo_id)  # refuse before the weights are downloaded
    parts = [f"{name}/*{suffix}" for name in stored_components(index) for suffix in SUFFIXES]
    return fetch(INDEX, COUNTED, CARD, *parts)


@contextlib.contextmanager
def reading(folder: Path) -> Iterator[Path]:
    """Yield the folder to load from, and keep saves out of it meanwhile."""
    may_be_saved = os.access(folder / LOCK, os.W_OK)
    with locked(folder / LOCK) if may_be_saved else contextlib.nullcontext():
        yield current(folder)


def load_text_encoder(name: str, dtype: torch.dtype = torch.float32, **hub: Any) -> dict[str, Any]:
    """The `text_encoder` and `tokenizer` components. If they are cached, it needs no network."""

    def load(**options: Any) -> dict[str, Any]:
        options = hub | options
        encoder = AutoModel.from_pretrained(
            name,
            dtype=dtype,
            use_safetensors=True,
            use_kernels=False,
            adapter_kwargs=options,  # with peft installed, it also asks the Hub for an adapter
            **options,
        )
        tokenizer = AutoTokenizer.from_pretrained(name, **options)
        return {"text_encoder": encoder, "tokenizer": tokenizer}

    try:
        try:
            return load(local_files_only=not hub.get("force_download"))
        except (OSError, ValueError):
            return load()
    except Exception as error:  # transformers passes on whatever its HTTP client raises
        raise OSError(
            f"The text encoder {name} is not in the cache and could not be downloaded "
            f"({first_line(error)}). Connect to huggingface.co once, or pass text_encoder= and "
            "tokenizer= to from_pretrained."
        ) from error


def load_own_codec(folder: Path, entry: list[str], **options: Any) -> Codec:
    """A user's subclass of `Codec`. A checkpoint cannot make us import its module."""
    module, name = entry
    kind = getattr(sys.modules.get(module), name, None)
    if not (isinstance(kind, type) and issubclass(kind, Codec)):
        raise ValueError(f"The codec in {folder} is {module}.{name}. Import that class first.")
    return kind.from_pretrained(folder / "vae", use_safetensors=True, **options)


def text_encoder_name(folder: Path) -> str:
    path = folder / "mulan" / "config.json"
    try:
        name = read_json(path)["text_encoder_name"]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise OSError(
            f"{path} is damaged or missing. Copy or download the checkpoint again."
        ) from error
    if name is None:
        raise OSError(
            f"{folder} was saved without its text encoder, which has no name to load it by. Pass "
            "text_encoder= and tokenizer= to from_pretrained."
        )
    return str(name)


def check_tensors(model: Any, folder: Path, variant: str | None) -> None:
    """Both libraries only warn of a tensor that the file lacks, and leave it random or empty."""
    files = weight_files(folder, variant)
    if model.state_dict().keys() <= tensor_shapes(files).keys():
        return
    # Some tensors are renamed as they load, and only the loader knows which.
    options = {"variant": variant_of(files[0].name) or None, "use_safetensors": True}
    _, report = type(model).from_pretrained(folder, output_loading_info=True, **options)
    if missing := sorted(report["missing_keys"]):
        raise OSError(
            f"its {folder.name} lacks {len(missing)} of its tensors, such as {missing[0]}"
        )


def unmap(model: torch.nn.Module) -> None:
    """Copy the weights out of their mapped files, which Windows would refuse to replace.

    diffusers' `disable_mmap` does not reach the components that are transformers' models.
    """
    for parameter in model.parameters():
        parameter.data = parameter.data.clone()
    for module in model.modules():
        for name, buffer in module.named_buffers(recurse=False):
            setattr(module, name, buffer.clone())


def available_device(name: Any = None) -> torch.device:
    """The device of this name; without one, the best there is."""
    try:
        chosen = name or torch.accelerator.current_accelerator(check_available=True)
        return torch.empty(0, device=chosen).device
    except (RuntimeError, AssertionError, ImportError, TypeError) as error:
        raise ValueError(f'The device {name!r} is not available here. Try "cpu".') from error


def mapped_device(device_map: Any) -> torch.device:
    """The one device that diffusers' `device_map` stands for."""
    if device_map == "balanced":
        device = available_device()
        warnings.warn(f"MeLoDy is not spread over GPUs, so it uses {device} alone.", stacklevel=3)
        return device
    try:
        return available_device(torch.device(device_map))
    except (ValueError, RuntimeError, TypeError) as error:
        raise ValueError(
            f'device_map must name one available device, such as "cpu" or "cuda", not '
            f"{device_map!r}. To save memory, call enable_model_cpu_offload() instead."
        ) from error
