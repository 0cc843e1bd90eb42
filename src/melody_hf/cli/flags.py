"""Options as argparse's flags. Their texts are read afterwards, so that an error is one line."""

import argparse
from collections.abc import Mapping
from typing import Any

from melody_hf.options import Option, dashed

SHAPES: dict[str | None, dict[str, Any]] = {  # by the kind of option
    "switch": {"action": "store_true"},
    "words": {"nargs": "+", "metavar": "NAME"},
    "times": {"nargs": "+", "metavar": "TIME"},
    "pairs": {"nargs": 2, "action": "append", "metavar": ("N", "TEXT")},
    "number": {"metavar": "N"},
    "whole": {"metavar": "N"},
}


def add_flags(parser: Any, options: Mapping[str, Option], needs_output: bool = False) -> None:
    """To a parser, or to one of its groups."""
    for flag, option in options.items():
        names = ["-o", "--output"] if flag == "output" else [dashed(flag)]
        shape = SHAPES.get(option.kind) or {"metavar": str(option.kind).upper()}
        is_required = needs_output and flag == "output"
        parser.add_argument(*names, help=option.help, required=is_required, **shape)
    parser.set_defaults(options=(parser.get_default("options") or {}) | dict(options))


def read_flags(args: argparse.Namespace) -> None:
    """Put the value of each flag that `add_flags` made in the place of its text."""
    for flag, option in getattr(args, "options", {}).items():
        typed = getattr(args, flag)
        if typed and option.kind == "times":
            typed = ";".join(typed)
        if isinstance(typed, str):
            setattr(args, flag, option.read(dashed(flag), typed))
