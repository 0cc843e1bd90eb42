"""Reading a cue sheet: a row for each file, and a column for each flag of `generate`."""

import argparse
import copy
import difflib
import re
import unicodedata
import warnings
from collections.abc import Iterator
from pathlib import Path, PureWindowsPath
from typing import Any

from melody_hf.tables import SUMMARY, Row, find_header, json_rows, read_text, rows_under

OTHER_NAMES = {
    "file": ("file", "filename", "name", "output", "path"),
    "prompt": ("prompt", "caption", "description", "text"),
    "duration": ("length", "seconds", "audioduration"),
    "bpm": ("tempo",),
    "time_signature": ("metre", "meter"),
    "loudness": ("lufs",),
}
SHARED = ("model", "lora", "lora_weight", "device", "sheet", "stream", "like", "save_plan")
FILES, TIMES = ("melody", "plan", "reference_audio"), ("duration", "hits")
YES, NO = ("yes", "y", "true", "1", "x", "✓"), ("no", "n", "false", "0", "-")
UNITS = {"duration": "s|secs?|seconds?", "hits": "s|secs?", "bpm": "bpm", "loudness": "lufs|db"}
UNITS |= {"sample_rate": "hz", "bits": "-?bits?"}
AUDIO_SUFFIXES = (".wav", ".flac", ".ogg", ".mp3")
_NUMBER = re.compile(
    r"(?:(\d+):(?=[0-5]\d\b))?([-+]?(?:\d+(?:\.\d+|,\d{1,2})?|\.\d+)(?:e[-+]?\d{1,2})?)"
)
_DEVICES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)


def read_cues(
    args: argparse.Namespace, parser: argparse.ArgumentParser
) -> Iterator[tuple[str, argparse.Namespace]]:
    """Each row's place in words, and `args` with its cells in place of the flags."""
    actions = {action.dest: action for action in parser._actions if action.dest != "help"}
    roles = {_plain(name): name for name in actions if name != "named_prompt"}
    roles |= {other: name for name, others in OTHER_NAMES.items() for other in others}
    rows = _rows(args.sheet, lambda column: roles.get(_plain(column)))
    _check_columns(args.sheet, rows, roles)
    count = 0
    for line, cells in rows:
        where = f"{args.sheet}, line {line}"
        texts = {roles.get(_plain(column)): _text(value) for column, value in cells}
        filled = {name: text for name, text in texts.items() if name and text}
        if not filled or all(roles.get(_plain(text)) == name for name, text in filled.items()):
            continue  # only notes, or the header again
        if SUMMARY.fullmatch(filled.get("file", "")) and not re.search(
            r"[^\W\d]", filled.get("prompt", "")
        ):
            warnings.warn(f"{where} looks like a row of totals, and is left out.", stacklevel=2)
            continue
        own = copy.copy(args)
        try:
            own.output = _inside(args.output, filled.pop("file", ""))
            for name, text in filled.items():
                setattr(own, name, _value(actions[name], text, args.sheet.parent))
        except ValueError as error:
            raise ValueError(f"{where}: {error}") from None
        count += 1
        yield where, own
    if not count:
        raise ValueError(f"{args.sheet} has no rows. Give each file one, such as: intro.wav,harp")


def _plain(column: str) -> str:
    """Without its unit, its case and its punctuation."""
    return re.sub(
        r"\((s|sec|seconds|hz|lufs|bpm)\)|[\W_]", "", unicodedata.normalize("NFKC", column).lower()
    )


def _text(value: Any) -> str:
    items = value if isinstance(value, list) else [value]
    return " ".join(str(item) for item in items if item is not None).strip()


def _rows(path: Path, role: Any) -> list[Row]:
    if not path.is_file():
        raise FileNotFoundError(f"There is no sheet {path}.")
    text = read_text(path, None).rstrip()
    if path.suffix.lower() == ".jsonl":
        return list(json_rows(path, text))
    lines = text.split("\n")
    header = find_header(lines, role, lambda found: "file" in found and len(found - {None}) > 1)
    if header is None:
        raise ValueError(f"{path} has no header row. It needs at least these columns: file,prompt")
    return list(rows_under(path, lines, role, *header))


def _check_columns(path: Path, rows: list[Row], roles: dict[str, str]) -> None:
    for _, cells in rows:
        names = [roles[_plain(column)] for column, _ in cells if _plain(column) in roles]
        if twice := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"{path} has two columns for {twice[0]}. Remove or rename one.")
    for column in dict.fromkeys(name for _, cells in rows for name, cell in cells if _text(cell)):
        name = roles.get(_plain(column))
        if name in SHARED:
            raise ValueError(
                f"{path}: {column!r} cannot be a column. Give it as a flag, or leave it out."
            )
        if name is None and (near := difflib.get_close_matches(_plain(column), roles, 1, 0.75)):
            raise ValueError(
                f"{path} has an unknown column {column!r}. Did you mean {roles[near[0]]!r}?"
            )
        if name is None:
            warnings.warn(
                f"{path}: the column {column!r} is no option, and is not read.", stacklevel=2
            )


def _inside(folder: Path, name: str) -> Path:
    """A name with no audio suffix gets .wav."""
    if not name:
        raise ValueError("The row names no file. Give it one, or remove the row.")
    own = PureWindowsPath(name)  # which knows both kinds of slash, and drives
    is_odd = re.search(r'[<>:"|?*\0-\x1f]', name) or any(map(_DEVICES.fullmatch, own.parts))
    if (
        not own.name
        or own.anchor
        or is_odd
        or any(part.startswith((".", "~")) for part in own.parts)
    ):
        raise ValueError(
            f"{name!r} is no name for a file inside {folder}. Give one such as battle/boss.ogg."
        )
    path = folder.joinpath(*own.parts)
    if path.suffix.lower() not in AUDIO_SUFFIXES and not re.fullmatch(
        r"\.[A-Za-z]\w{1,3}", path.suffix
    ):
        path = path.with_name(f"{path.name}.wav")
    return path


def _value(action: argparse.Action, text: str, folder: Path) -> Any:
    name = action.dest
    if name in FILES:
        return folder / Path(text.replace("\\", "/")).expanduser()
    if action.nargs == 0:
        if text.lower() not in YES + NO:
            raise ValueError(f"{name} is {text!r}. Write yes or no.")
        return text.lower() in YES
    if action.nargs == 2:  # such as "12 techno; 30 rock"
        pairs = [each.split(maxsplit=1) for each in text.split(";") if each.strip()]
        if any(len(pair) != 2 for pair in pairs):
            raise ValueError(
                f'{name} is {text!r}. Write a number and a text, as in "12 techno; 30 rock".'
            )
        return pairs
    if name == "hits":
        if re.search(r"\d,\d{2}", text):
            raise ValueError(
                f"hits is {text!r}, which may be one time or two. Write 12.5 or 12; 30."
            )
        return [_number(name, each) for each in re.split(r";|,\s|\s+(?=\d)", text) if each.strip()]
    if action.type not in (int, float):
        return text
    number = _number(name, text)
    if action.type is int and number % 1:
        raise ValueError(f"{name} is {text!r}. Give a whole number.")
    return (int(text) if text.isdecimal() else int(number)) if action.type is int else number


def _number(name: str, text: str) -> float:
    """With its unit, a decimal comma, or for a time as 1:30.5."""
    plain = unicodedata.normalize("NFKC", text).lower().replace("−", "-").replace("–", "-")
    plain = re.sub(rf"\s*({UNITS.get(name, '')})$", "", plain.strip())
    if name == "sample_rate":
        plain = re.sub(r"(?<=\d)[,.' ](?=\d{3}$)", "", plain)
    found = _NUMBER.fullmatch(plain)
    if found and (not found[1] or name in TIMES):
        return 60 * float(found[1] or 0) + float(found[2].replace(",", "."))
    example = ", or a time such as 1:30" if name in TIMES else ""
    raise ValueError(f"{name} is {text!r}. Give a number{example}.")
