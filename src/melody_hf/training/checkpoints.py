"""Training checkpoints: `checkpoint-<step>/` holds `state.json` and `tensors.safetensors`, whole and unsharded, so a
run may resume on another number of processes."""

import json
import math
import re
import shutil
import time
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError
from safetensors.torch import load_file, save_file
from torch import Tensor

from melody_hf.files import replacing

CHECKPOINT_VERSION = 1


def whole(tensor: Tensor) -> Tensor:
    """Under FSDP every process must call this for the same tensors in the same order."""
    gathered = tensor.full_tensor() if hasattr(tensor, "full_tensor") else tensor
    return gathered.detach().cpu().contiguous()


def like(tensor: Tensor, model: Tensor) -> Tensor:
    """`tensor` on the device of `model`, and sharded as it is."""
    if hasattr(model, "full_tensor"):
        from torch.distributed.tensor import distribute_tensor

        return distribute_tensor(tensor, model.device_mesh, model.placements)  # type: ignore[attr-defined]
    return tensor.to(model.device)


def _state(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads((path / "state.json").read_text()))
    except (OSError, ValueError, TypeError):
        return {}


def stage_of(path: Path) -> str | None:
    return _state(path).get("stage")


def newest_first(folder: Path) -> list[Path]:
    """By time and not by step: the folder may still hold an earlier, longer run."""
    found = [
        path for path in folder.glob("checkpoint-*") if re.fullmatch(r"checkpoint-\d+", path.name)
    ]
    return sorted(found, key=lambda path: -_state(path).get("saved_at", math.inf))


def write_checkpoint(
    folder: Path, state: dict[str, Any], tensors: dict[str, Tensor], keep: int
) -> None:
    if not all(torch.isfinite(tensor).all() for tensor in tensors.values()):
        raise FloatingPointError(
            "The weights are no longer finite, so they were not saved. Lower --learning_rate."
        )
    folder.mkdir(parents=True, exist_ok=True)
    for leftover in folder.glob(".*.partial*"):  # of a killed run
        shutil.rmtree(leftover, ignore_errors=True)
    with replacing(folder / f"checkpoint-{state['step']}") as draft:
        draft.mkdir()
        save_file(tensors, draft / "tensors.safetensors")
        stamp = {"format_version": CHECKPOINT_VERSION, "saved_at": time.time()}
        (draft / "state.json").write_text(json.dumps(state | stamp, indent=2))
    for old in [path for path in newest_first(folder) if stage_of(path) == state["stage"]][keep:]:
        shutil.rmtree(old)


def read_checkpoint(
    candidates: Iterable[Path], stage: str
) -> tuple[dict[str, Any], dict[str, Tensor]] | None:
    """The first of `candidates` that is intact and of this stage."""
    for path in candidates:
        if stage_of(path) not in (stage, None):
            continue
        try:
            state = json.loads((path / "state.json").read_text())
            version = int(state["format_version"])
            tensors = (
                load_file(path / "tensors.safetensors") if version <= CHECKPOINT_VERSION else None
            )
        except (OSError, ValueError, KeyError, TypeError, SafetensorError) as error:
            warnings.warn(f"Skipping {path}, which is damaged: {error}", stacklevel=2)
            continue
        if tensors is None:
            raise ValueError(
                f"{path} has format version {version}, newer than {CHECKPOINT_VERSION}. Upgrade melody_hf."
            )
        return state, tensors
    return None
