"""What is known about a recording besides its sound, from columns under any usual name."""

import ast
import contextlib
import dataclasses
import difflib
import json
import logging
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from pathlib import PurePosixPath
from typing import Any

from melody_hf.durations import parse_seconds
from melody_hf.music.chords import parse_chords
from melody_hf.music.keys import parse_key
from melody_hf.music.metre import TimeSignature, parse_time_signature

logger = logging.getLogger(__name__)

Cells = list[tuple[str, Any]]  # (column, value) pairs
_NAMES = {
    "file": "filename file filepath path audio audiofile audiopath audiofilename",
    "captions": "caption captions text texts prompt prompts description descriptions",
    "tags": "tag tags genre genres mood moods style styles instrument instruments keywords label "
    "labels aspectlist",
    "bpm": "bpm tempo tempobpm",
    "beats_per_bar": "beatsperbar timesignature meter metre",
    "first_beat": "firstbeat firstdownbeat downbeat",
    "key": "key musicalkey initialkey tonality camelot",
    "chords": "chords chordprogression progression",
}
_ROLES = {name: role for role, names in _NAMES.items() for name in names.split()}
_SECONDS_IN = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "millis", "milliseconds"), 0.001),
}
_UNIT = re.compile(
    r"[(\[](?:in )?(.*)[)\]]|[\W_](?:in[\W_])?(m?s|m?secs?|(?:milli)?seconds|samples)$"
)
_BLANKS = {"", "-", "–", "—", "?", "na", "n/a", "#n/a", "nan", "none", "null", "unknown"}
_PLAIN_FOLDER = re.compile("audios?|clips|data|dev|test|train|val(id(ation)?)?|wavs", re.IGNORECASE)


@dataclasses.dataclass(frozen=True)
class Labels:
    captions: tuple[str, ...] = ()
    tags: tuple[str, ...] = ()
    bpm: float | None = None  # 0 says that there is no beat; None, that it is not known
    beats_per_bar: int | None = None
    first_beat: float | None = None
    # Out of the repr, which marks a recording as prepared, so that older marks still match.
    key: str | None = dataclasses.field(default=None, repr=False)
    chords: str | None = dataclasses.field(default=None, repr=False)
    time_signature: str | None = dataclasses.field(default=None, repr=False)

    def merged(self, other: "Labels") -> "Labels":
        """The texts of both, and the other's numbers where these are missing."""
        known = {name: value for name, value in vars(self).items() if value is not None}
        known["captions"] = _distinct(self.captions + other.captions)
        known["tags"] = _distinct(self.tags + other.tags)
        return dataclasses.replace(other, **known)


def column_role(name: str) -> str | None:
    """What a column of this name holds: "file", a field of `Labels`, or None."""
    return _ROLES.get(_plain(name))


def _plain(column: str) -> str:
    """Without its unit, its number, its case and its punctuation."""
    return re.sub(r"[\W_]", "", _UNIT.sub("", column.strip().lower())).rstrip("0123456789")


def unknown_columns(columns: Iterable[str]) -> dict[str, str | None]:
    """The columns that are not read, each with the known name that it may be a slip for."""
    slips = {}
    for column in columns:
        if column.strip() and column_role(column) is None:
            near = difflib.get_close_matches(_plain(column), _ROLES, 1, cutoff=0.75)
            slips[column.strip()] = near[0] if near else None
    return slips


def describe_columns(slips: Mapping[str, str | None]) -> str:
    return ", ".join(
        f"{column!r} (did you mean {meant!r}?)" if meant else repr(column)
        for column, meant in slips.items()
    )


def warn_of_unread_columns(columns: Iterable[str], where: str) -> None:
    """Of likely slips always; and of every unread column when none holds a caption."""
    columns = list(columns)
    slips = unknown_columns(columns)
    if "captions" in map(column_role, columns):
        slips = {column: meant for column, meant in slips.items() if meant}
    if slips:
        logger.warning("%s: these columns are not read: %s.", where, describe_columns(slips))


def labels_from_row(row: Iterable[tuple[str, Any]], where: str) -> Labels:
    """Read (column, value) pairs. `where` names the row in errors."""
    found: dict[str, Cells] = {role: [] for role in _NAMES}
    for column, value in row:
        role = column_role(column)
        if role and value is not None and str(value).strip().lower() not in _BLANKS:
            found[role].append((column, value))
    # A column such as "tempo" often holds words ("slow"), which describe the music as tags do.
    words = [cell for cell in found["bpm"] if re.fullmatch(r"(?!inf$)[^\d#]+", str(cell[1]))]
    tempi = [cell for cell in found["bpm"] if cell not in words]
    tags = [text for _, value in found["tags"] + words for text in _texts(value)]
    beats = _beats_per_bar(found["beats_per_bar"], where)
    signature = _time_signature(found["beats_per_bar"])
    key = _musical(found["key"], parse_key, where)
    # Numerals depend on the key, and slashes on the metre.
    context = parse_key(key) if key else None, signature or TimeSignature(beats or 4, 4)
    return Labels(
        captions=_distinct(text for _, value in found["captions"] for text in _texts(value)),
        tags=_distinct(tag for text in tags for tag in re.split(r"[,;|\n]", text)),
        bpm=_number(tempi, 20, 400, where, or_zero=True),
        beats_per_bar=beats,
        first_beat=_seconds(found["first_beat"], where),
        key=key,
        chords=_musical(found["chords"], lambda text: parse_chords(text, *context), where),
        time_signature=str(signature) if signature else None,
    )


def _musical(cells: Cells, parse: Callable[[str], object], where: str) -> str | None:
    """A column of this name may mean something else, such as an id, so it never stops a run."""
    if not cells:
        return None
    column, value = cells[0]
    text = " | ".join(_texts(value)) or str(value)
    try:
        parse(text)
    except ValueError as error:
        logger.warning("%s: %s is left unknown. %s", where, column, error)
        return None
    return text


def _time_signature(cells: Cells) -> TimeSignature | None:
    """None for a bare number of beats."""
    try:
        return parse_time_signature(_cell_text(cells[0][1])) if cells else None
    except ValueError:
        return None


def own_tags(name: str, file_tags: Mapping[str, str]) -> tuple[str, ...]:
    """For a recording that nobody described: its tags and its folders' names, or else its own."""
    path = PurePosixPath(name)
    stored = ";".join(file_tags.get(key, "") for key in ("genre", "mood", "title")).split(";")
    folders = [folder for folder in path.parent.parts if not _PLAIN_FOLDER.fullmatch(folder)]
    folders = [folder.replace("_", " ") for folder in folders]
    words = [word for word in re.split(r"[\s_.-]+", path.stem) if word.isalpha()]
    return _distinct(stored + folders) or _distinct([" ".join(words)])


def _texts(value: Any) -> list[str]:
    # A list, as JSON or pandas writes it in a cell.
    if isinstance(value, str) and value.lstrip().startswith("["):
        for parse in (json.loads, ast.literal_eval):
            with contextlib.suppress(ValueError, SyntaxError, TypeError):
                items = parse(value.strip())
                if isinstance(items, list) and all(isinstance(item, str) for item in items):
                    return items
    values = value if isinstance(value, list | tuple) else [value]
    return [item for item in values if isinstance(item, str)]


def _distinct(texts: Iterable[str]) -> tuple[str, ...]:
    # JSON can carry half an emoji; Arrow cannot.
    valid = (re.sub("[\0\ud800-\udfff]", " ", text) for text in texts)
    tidy = (unicodedata.normalize("NFC", " ".join(text.split())) for text in valid)
    return tuple(dict.fromkeys(text for text in tidy if text))


def _beats_per_bar(cells: Cells, where: str) -> int | None:
    count = _number(cells, 1, 32, where, suffix=r"/\s*(2|4|8|16)")
    if count is None:
        return None
    return signature.beats if (signature := _time_signature(cells)) else round(count)


def _seconds(cells: Cells, where: str) -> float | None:
    """The unit is the cell's, or else the column's, or else seconds."""
    if not cells:
        return None
    column, value = cells[0]
    text = _cell_text(value)
    if ":" in text:
        with contextlib.suppress(ValueError):  # the number's error below names the cell
            return parse_seconds(text)
    named = re.search(rf"(?<=[\d ])({'|'.join(_SECONDS_IN)})$", text)
    named = named or _UNIT.search(column.strip().lower())
    unit = named[named.lastindex or 0].strip() if named else "s"
    if unit not in _SECONDS_IN:
        raise ValueError(f"{where}: {column} is in {unit!r}. Give it in seconds (s) or in (ms).")
    scale = _SECONDS_IN[unit]
    if scale < 1 and re.match(r"-?[1-9]\d{0,2}[.,]\d{3}(?!\d)", text):
        raise ValueError(
            f"{where}: {column} is {value!r}, which may be thousands or a fraction. "
            "Give whole milliseconds with no separator."
        )
    number = _number(cells, -86400 / scale, 86400 / scale, where, suffix=unit)
    return number and number * scale


def _cell_text(value: Any) -> str:
    return unicodedata.normalize("NFKC", str(value)).strip().lower().replace("⁄", "/")


def _number(
    cells: Cells, low: float, high: float, where: str, or_zero: bool = False, suffix: str = "bpm"
) -> float | None:
    """The first cell's number, before any `suffix`. A comma is a decimal comma."""
    if not cells:
        return None
    column, value = cells[0]
    text = re.sub(rf"\s*({suffix})$", "", _cell_text(value))
    try:
        number = float(text.replace(",", ".").replace("−", "-"))
    except ValueError:
        number = math.nan
    if not (low <= number <= high or (or_zero and number == 0)):
        raise ValueError(
            f"{where}: {column} is {value!r}. Give a number from {low:g} to {high:g}, "
            "or leave it blank."
        )
    return number
