"""Training checkpoints.

`checkpoint-<step>/` holds `state.json` and `tensors.safetensors`, whole and unsharded, so a run may
resume on another number of processes. If that name is taken by anything but this stage's own
checkpoint, the folder is `checkpoint-<step>-<stage>/`.
"""

import contextlib
import itertools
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

from melody_hf.files import drafting_folder, locked, seal
from melody_hf.storage.layout import LOCK

CHECKPOINT_VERSION = 1
STATE, TENSORS = "state.json", "tensors.safetensors"

Checkpoint = tuple[dict[str, Any], dict[str, Tensor]]


def _state(path: Path) -> dict[str, Any]:
    """Empty unless we wrote it."""
    try:
        state = dict(json.loads((path / STATE).read_text()))
    except (OSError, ValueError, TypeError):
        return {}
    return state if {"format_version", "stage", "saved_at"} <= state.keys() else {}


def newest_first(folder: Path) -> list[Path]:
    """By time and not by step: the folder may still hold an earlier, longer run."""
    named = [p for p in folder.glob("*") if re.fullmatch(r"checkpoint-\d+(-.+)?", p.name)]
    found = [path for path in named if (path / TENSORS).exists()]
    return sorted(found, key=lambda path: -_state(path).get("saved_at", math.inf))


def checkpoints_of(folder: Path, stage: str) -> list[Path]:
    """The newest first."""
    return [path for path in newest_first(folder) if _state(path).get("stage") == stage]


def remove_checkpoint(path: Path) -> None:
    """Whatever a user has put in its folder stays."""
    for name in (TENSORS, STATE):
        (path / name).unlink(missing_ok=True)
    with contextlib.suppress(OSError):
        path.rmdir()


def write_checkpoint(
    folder: Path, state: dict[str, Any], tensors: dict[str, Tensor], keep: int
) -> None:
    if not all(torch.isfinite(tensor).all() for tensor in tensors.values()):
        raise FloatingPointError(
            "The weights are no longer finite, so they were not saved. Lower --learning_rate."
        )
    stage, step = state["stage"], state["step"]
    prefix = f".{stage}-checkpoint-"
    folder.mkdir(parents=True, exist_ok=True)
    for leftover in folder.glob(f"{prefix}*"):  # of a killed run
        shutil.rmtree(leftover, ignore_errors=True)
    with drafting_folder(folder, prefix) as draft:
        save_file(tensors, draft / TENSORS)
        stamp = {"format_version": CHECKPOINT_VERSION, "saved_at": time.time()}
        (draft / STATE).write_text(json.dumps(state | stamp, indent=2))
        for name in (TENSORS, STATE):
            seal(draft / name)
        with locked(folder / LOCK):  # another stage may want the same name
            for old in checkpoints_of(folder, stage):
                if _state(old)["step"] == step:
                    remove_checkpoint(old)
            numbered = (f"-{stage}-{n}" for n in itertools.count(2))
            suffixes = itertools.chain(["", f"-{stage}"], numbered)
            names = (folder / f"checkpoint-{step}{suffix}" for suffix in suffixes)
            draft.rename(next(name for name in names if not name.exists()))
    for old in checkpoints_of(folder, stage)[keep:]:
        remove_checkpoint(old)


def read_checkpoint(candidates: Iterable[Path], stage: str) -> Checkpoint | None:
    """The first of `candidates` that is intact and of this stage."""
    for path in candidates:
        if _state(path).get("stage") not in (stage, None):
            continue
        try:
            state = json.loads((path / STATE).read_text())
            version = int(state["format_version"])
            is_known = version <= CHECKPOINT_VERSION
            # Not mapped, or Windows could not prune it while the optimizer holds its tensors.
            tensors = load_file(path / TENSORS, backend="pread") if is_known else None
        except (OSError, ValueError, KeyError, TypeError, SafetensorError) as error:
            warnings.warn(f"Skipping {path}, which is damaged: {error}", stacklevel=2)
            continue
        if tensors is None:
            raise ValueError(
                f"{path} has format version {version}, newer than {CHECKPOINT_VERSION}. "
                "Upgrade melody_hf."
            )
        return state, tensors
    return None
