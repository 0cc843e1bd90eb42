"""Starting the data loader's workers.

Those that are spawned and not forked, as on macOS and Windows, are sent the stage. But a model in
training cannot be pickled as it is: weight normalisation, autocast, gradient checkpointing,
compiling and sharding each wrap it. A worker only makes examples, so it gets the models without
those wrappers, and without any weights that lie on an accelerator.
"""

import io
import os
import pickle
from typing import Any

import torch
from torch import Tensor, nn

from melody_hf.training.sharding import is_sharded

_WRAPPERS = ("forward", "_original_forward", "_compiled_call_impl")


class _BareModelPickler(pickle.Pickler):
    def reducer_override(self, thing: Any) -> Any:
        if isinstance(thing, nn.Module) and type(thing).__reduce__ is object.__reduce__:
            kinds = type(thing).__mro__
            plain = next(kind for kind in kinds if not _is_wrapper(kind, thing))
            state = {name: value for name, value in vars(thing).items() if name not in _WRAPPERS}
            state |= {name: {} for name, value in state.items() if _holds_hooks(name, value)}
            return _new, (plain,), state
        if isinstance(thing, Tensor) and (not thing.is_cpu or is_sharded(thing)):
            return _shape_only, (tuple(thing.shape), thing.dtype)
        return NotImplemented


def _is_wrapper(kind: type, module: nn.Module) -> bool:
    is_parametrized = kind.__name__.startswith("Parametrized") and "parametrizations" in dir(module)
    return is_parametrized or kind.__module__.startswith("torch.distributed")


def _holds_hooks(name: str, value: Any) -> bool:
    return "_hooks" in name and isinstance(value, dict)


def _new(kind: type) -> Any:
    return object.__new__(kind)


def _shape_only(shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    return torch.empty(shape, dtype=dtype, device="meta")


def leave_process_group(worker: int) -> None:
    """Ctrl-C and `timeout` signal the whole group, and a worker must last until we have saved."""
    if hasattr(os, "setpgrp"):
        os.setpgrp()


def pickle_for_workers(thing: object) -> bytes:
    buffer = io.BytesIO()
    _BareModelPickler(buffer).dump(thing)
    return buffer.getvalue()
