"""What is known about a recording besides its sound, from columns under any of their usual names."""

import ast
import contextlib
import dataclasses
import json
import math
import re
import unicodedata
from collections.abc import Iterable, Mapping
from pathlib import PurePosixPath
from typing import Any

_NAMES = {
    "file": "filename file filepath path audio audiofile audiopath audiofilename",
    "captions": "caption captions text texts prompt prompts description descriptions",
    "tags": "tag tags genre genres mood moods style styles instrument instruments keywords label labels aspectlist",
    "bpm": "bpm tempo tempobpm",
    "beats_per_bar": "beatsperbar timesignature meter metre",
    "first_beat": "firstbeat firstdownbeat downbeat",
}
_ROLES = {name: role for role, names in _NAMES.items() for name in names.split()}
_BLANKS = {"", "-", "–", "—", "?", "na", "n/a", "#n/a", "nan", "none", "null", "unknown"}
_PLAIN_FOLDERS = {
    "audio",
    "audios",
    "clips",
    "data",
    "dev",
    "test",
    "train",
    "val",
    "valid",
    "validation",
    "wavs",
}


@dataclasses.dataclass(frozen=True)
class Labels:
    captions: tuple[str, ...] = ()
    tags: tuple[str, ...] = ()
    bpm: float | None = None  # 0 says that there is no beat; None, that it is not known
    beats_per_bar: int | None = None
    first_beat: float | None = None

    def merged(self, other: "Labels") -> "Labels":
        """The texts of both, and the other's numbers where these are missing."""
        return Labels(
            _distinct(self.captions + other.captions),
            _distinct(self.tags + other.tags),
            other.bpm if self.bpm is None else self.bpm,
            self.beats_per_bar or other.beats_per_bar,
            other.first_beat if self.first_beat is None else self.first_beat,
        )


def column_role(name: str) -> str | None:
    """What a column of this name holds: "file", a field of `Labels`, or None."""
    return _ROLES.get(re.sub(r"\(.*\)|[\W_]", "", name).lower().rstrip("0123456789"))


def labels_from_row(row: Iterable[tuple[str, Any]], where: str) -> Labels:
    """Read (column, value) pairs. `where` names the row in errors."""
    found: dict[str, list[tuple[str, Any]]] = {role: [] for role in _NAMES}
    for column, value in row:
        role = column_role(column)
        if role and value is not None and str(value).strip().lower() not in _BLANKS:
            found[role].append((column, value))
    # A column such as "tempo" often holds words ("slow"), which describe the music as tags do.
    words = [
        (column, value)
        for column, value in found["bpm"]
        if re.fullmatch(r"(?!inf$)[^\d#]+", str(value))
    ]
    tempi = [cell for cell in found["bpm"] if cell not in words]
    tags = [text for _, value in found["tags"] + words for text in _texts(value)]
    metre = _number(found["beats_per_bar"], 1, 32, where)
    return Labels(
        captions=_distinct(text for _, value in found["captions"] for text in _texts(value)),
        tags=_distinct(tag for text in tags for tag in re.split(r"[,;|\n]", text)),
        bpm=_number(tempi, 20, 400, where, or_zero=True),
        beats_per_bar=None if metre is None else round(metre),
        first_beat=_number(found["first_beat"], -86400, 86400, where),
    )


def own_tags(name: str, file_tags: Mapping[str, str]) -> tuple[str, ...]:
    """Tags for a recording that nobody described: its own tags and folder names, or failing those its name."""
    path = PurePosixPath(name)
    stored = [
        tag for key in ("genre", "mood", "title") for tag in file_tags.get(key, "").split(";")
    ]
    folders = [
        folder.replace("_", " ")
        for folder in path.parent.parts
        if folder.lower() not in _PLAIN_FOLDERS
    ]
    words = [word for word in re.split(r"[\s_.-]+", path.stem) if word.isalpha()]
    return _distinct(stored + folders) or _distinct([" ".join(words)])


def _texts(value: Any) -> list[str]:
    if isinstance(value, str) and value.lstrip().startswith(
        "["
    ):  # a list, as JSON or pandas writes it in a cell
        for parse in (json.loads, ast.literal_eval):
            with contextlib.suppress(ValueError, SyntaxError, TypeError):
                items = parse(value.strip())
                if isinstance(items, list) and all(isinstance(item, str) for item in items):
                    return items
    return [
        item
        for item in (value if isinstance(value, list | tuple) else [value])
        if isinstance(item, str)
    ]


def _distinct(texts: Iterable[str]) -> tuple[str, ...]:
    valid = (
        re.sub("[\0\ud800-\udfff]", " ", text) for text in texts
    )  # JSON can carry half an emoji; Arrow cannot
    tidy = (unicodedata.normalize("NFC", " ".join(text.split())) for text in valid)
    return tuple(dict.fromkeys(text for text in tidy if text))


def _number(
    cells: list[tuple[str, Any]], low: float, high: float, where: str, or_zero: bool = False
) -> float | None:
    if not cells:
        return None
    column, value = cells[0]
    # No value here reaches the thousands, so a comma is a decimal comma. "3/4" is a metre, "120 bpm" a tempo.
    text = unicodedata.normalize("NFKC", str(value)).strip().lower()
    text = re.sub(r"\s*(bpm|s|/\s*(2|4|8|16))$", "", text).replace(",", ".").replace("−", "-")
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not (low <= number <= high or (or_zero and number == 0)):
        raise ValueError(
            f"{where}: {column} is {value!r}. Give a number from {low:g} to {high:g}, or leave it blank."
        )
    return number
