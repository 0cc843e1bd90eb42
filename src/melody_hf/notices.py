"""Warnings for the person who made a call.

`warnings.catch_warnings` changes the whole process, so in a server one visitor would get another's
warnings, or silence them. `collected` holds for its own thread alone.
"""

import contextlib
import sys
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from types import FrameType

_COLLECTING: ContextVar[list[str] | None] = ContextVar("notices", default=None)
_WRAPPERS = ("melody_hf", "torch", "contextlib")


def warn(message: str) -> None:
    """A `UserWarning` at the line that called the package, unless it is being collected."""
    if (notices := _COLLECTING.get()) is not None:
        notices += [message] * (message not in notices)
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _WRAPPERS:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


@contextlib.contextmanager
def collected() -> Iterator[list[str]]:
    """Yield the list that `warn` fills meanwhile, with each message once."""
    notices: list[str] = []
    token = _COLLECTING.set(notices)
    try:
        yield notices
    finally:
        _COLLECTING.reset(token)
