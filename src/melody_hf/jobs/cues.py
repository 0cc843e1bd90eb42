"""Reading a cue sheet: a row for each file, and a column for each flag of `generate`."""

import difflib
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path, PureWindowsPath
from typing import Any

from melody_hf.jobs.flags import EDIT_FLAGS, FLAGS, Flags
from melody_hf.notices import warn
from melody_hf.tables import SUMMARY, Row, find_header, json_rows, read_text, rows_under

OTHER_NAMES = {
    "file": ("file", "filename", "name", "output", "path"),
    "prompt": ("prompt", "caption", "description", "text"),
    "duration": ("length", "seconds", "audioduration"),
    "bpm": ("tempo",),
    "time_signature": ("metre", "meter"),
    "loudness": ("lufs",),
}
_ROLES = {flag.replace("_", ""): flag for flag in FLAGS if flag not in EDIT_FLAGS}
_ROLES |= {other: name for name, others in OTHER_NAMES.items() for other in others}
SHARED = ("model", "lora", "lora_weight", "device")
NOT_WITH_A_SHEET = ("stream", "like", "redo", "save_plan", "no_recipe")
_DEVICES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)


def read_cues(flags: Flags) -> Iterator[tuple[str, Flags]]:
    """Each row's place in words, and `flags` with its cells in their place."""
    sheet = flags["sheet"]
    rows = _rows(sheet)
    _check_columns(sheet, rows)
    for line, cells in rows:
        where = f"{sheet}, line {line}"
        texts = {_role(column): _text(value, _separator(column)) for column, value in cells}
        filled = {name: text for name, text in texts.items() if name and text}
        if all(_role(text) == name for name, text in filled.items()):
            continue  # only notes, or the header again
        has_words = re.search(r"[^\W\d]", filled.get("prompt", ""))
        if SUMMARY.fullmatch(filled.get("file", "")) and not has_words:
            warn(f"{where} looks like a row of totals, and is left out.")
            continue
        try:
            own: Flags = {"output": _inside(flags["output"], filled.pop("file", ""))}
            own |= {name: _value(name, text, sheet.parent) for name, text in filled.items()}
        except ValueError as error:
            raise ValueError(f"{where}: {error}") from None
        if own.keys() & {"duration", "bars"}:  # a row's length outranks a flag's in either unit
            own = {"duration": False, "bars": False} | own
        yield where, {name: value for name, value in (flags | own).items() if value is not False}


def _role(column: str) -> str | None:
    return _ROLES.get(_plain(column))


def _plain(column: str) -> str:
    """Without its unit, its case and its punctuation."""
    small = unicodedata.normalize("NFKC", column).lower()
    return re.sub(r"\((s|sec|seconds|hz|lufs|bpm)\)|[\W_]", "", small)


def _separator(column: str) -> str:
    """Between the items of a list. An instrument's name may have several words."""
    return "; " if _role(column) == "band" else " "


def _text(value: Any, separator: str = "; ") -> str:
    """A cell, or a value of JSON as it would be typed in one."""
    if isinstance(value, dict):
        return "; ".join(f"{name}: {_text(item)}" for name, item in value.items())
    items = value if isinstance(value, list) else [value]
    return separator.join(str(item) for item in items if item is not None).strip()


def _rows(path: Path) -> list[Row]:
    if not path.is_file():
        raise FileNotFoundError(f"There is no sheet {path}.")
    text = read_text(path, None).rstrip()
    if path.suffix.lower() == ".jsonl":
        return list(json_rows(path, text))
    lines = text.split("\n")
    header = find_header(lines, _role, lambda found: "file" in found and len(found - {None}) > 1)
    if header is None:
        raise ValueError(f"{path} has no header row. It needs at least these columns: file,prompt")
    return list(rows_under(path, lines, _role, *header))


def _check_columns(path: Path, rows: list[Row]) -> None:
    for _, cells in rows:
        names = [name for column, _ in cells if (name := _role(column))]
        if twice := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"{path} has two columns for {twice[0]}. Remove or rename one.")
    for column in dict.fromkeys(name for _, cells in rows for name, cell in cells if _text(cell)):
        name = _role(column)
        if name in ("sheet", *SHARED, *NOT_WITH_A_SHEET):
            raise ValueError(
                f"{path}: {column!r} cannot be a column. Give it as a flag, or leave it out."
            )
        if name is None and (near := difflib.get_close_matches(_plain(column), _ROLES, 1, 0.75)):
            raise ValueError(
                f"{path} has an unknown column {column!r}. Did you mean {_ROLES[near[0]]!r}?"
            )
        if name is None:
            warn(f"{path}: the column {column!r} is no option, and is not read.")


def _inside(folder: Path, name: str) -> Path:
    """A name with no suffix gets .wav."""
    if not name:
        raise ValueError("The row names no file. Give it one, or remove the row.")
    own = PureWindowsPath(name)  # which knows both kinds of slash, and drives
    is_odd = re.search(r'[<>:"|?*\0-\x1f]', name) or any(map(_DEVICES.fullmatch, own.parts))
    is_outside = own.anchor or any(part.startswith((".", "~")) for part in own.parts)
    if not own.name or is_odd or is_outside:
        raise ValueError(
            f"{name!r} is no name for a file inside {folder}. Give one such as battle/boss.ogg."
        )
    path = folder.joinpath(*own.parts)
    has_suffix = re.fullmatch(r"\.[A-Za-z]\w{1,3}", path.suffix)
    return path if has_suffix else path.with_name(f"{path.name}.wav")


def _value(name: str, text: str, folder: Path) -> Any:
    if FLAGS[name].kind == "file":
        return folder / FLAGS[name].read(name, text.replace("\\", "/"))
    return FLAGS[name].read(name, text)
