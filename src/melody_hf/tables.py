"""Reading tables and text as Excel, Notepad or a person saved them."""

import codecs
import csv
import io
import json
import logging
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

logger = logging.getLogger(__name__)

_UNICODE = ["utf_8", "utf_16", "utf_32"]  # the last two by their byte order marks
SUMMARY = re.compile(
    r"((grand |sub-?)?totals?|sum|summe|gesamt|average|avg|mean|count)\b[\s:]*(\(?\d+\D*)?",
    re.IGNORECASE,
)
_FENCE = re.compile(r"^ *```\w* *$", re.MULTILINE)  # around a sheet copied from a chat or a README
Row = tuple[int, list[tuple[str, Any]]]  # the line number, and (column, value) pairs
Roles = Callable[[str], str | None]  # what a column of this name holds
TEXT_ROLES = ("captions", "tags", "prompt")


def read_text(path: Path, encoding: str | None) -> str:
    """`encoding` is for a file that is not Unicode. The default is that of Windows in the West."""
    import charset_normalizer

    data = path.read_bytes()
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"{\\rtf")):
        advice = "Save it as CSV or plain text."
        raise ValueError(f"{path} is a workbook or a document, not text. {advice}")
    # Captions are too short to guess from: left to itself, the library takes "naïve" for Polish,
    # and "B♭" in UTF-8 for Arabic. So it gets few encodings, and one character to judge them by.
    found = charset_normalizer.from_bytes(
        data,
        cp_isolation=[*_UNICODE, codecs.lookup(encoding or "cp1252").name],
        steps=1,
        chunk_size=1,
        threshold=1000,
        preemptive_behaviour=False,
    ).best()
    if found is None:
        raise ValueError(f"Cannot decode {path}. Save it as UTF-8, or use prepare --encoding.")
    text = re.sub("[\ufeff\u200b\0\x1a]", "", re.sub(r"\r+\n?", "\n", str(found)))
    if found.encoding == "cp1252" and not encoding:
        example = re.findall(r"\w*[^\0-\x7f]+\w*", text)[0]
        advice = "save it as UTF-8, or use prepare --encoding"
        logger.warning("%s was read as cp1252. If %r is wrong, %s.", path, example, advice)
    return _FENCE.sub("", text)


def json_rows(path: Path, text: str) -> Iterator[Row]:
    advice = "Write one JSON object a line."
    for number, line in enumerate(text.split("\n"), 1):
        if not line.strip():
            continue
        try:
            row = json.loads(line.strip().removesuffix(","))
        except json.JSONDecodeError as error:
            raise ValueError(f"{path}, line {number}: {error.msg}. {advice}") from error
        if not isinstance(row, dict):
            raise ValueError(f"{path}, line {number} is not an object. {advice}")
        yield number, list(row.items())


def rows_under(
    path: Path, lines: list[str], column_role: Roles, start: int, delimiter: str, header: list[str]
) -> Iterator[Row]:
    text = io.StringIO("\n".join(lines[start:]))
    reader = csv.reader(text, delimiter=delimiter, skipinitialspace=True, strict=True)
    line = start + 1
    try:
        for cells in map(_trimmed, reader):
            if cells:
                fitted = _fitted(cells, header, column_role, delimiter, f"{path}, line {line}")
                yield line, list(zip(header, fitted, strict=False))
            line = start + reader.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f'{path}, line {line}: a quotation mark is not closed where its cell ends. Write "" '
            "for one inside a cell."
        ) from error


def find_header(
    lines: list[str], column_role: Roles, fits: Callable[[set[str | None]], bool]
) -> tuple[int, str, list[str]] | None:
    """The first line, under any title rows, whose roles fit: its number, delimiter and columns."""
    for number, line in enumerate(lines[:100], 1):
        splits = []
        for mark in ",;\t|":
            cells = next(csv.reader([line[:10_000]], delimiter=mark, skipinitialspace=True))
            splits.append((sum(column_role(cell) is not None for cell in cells), mark, cells))
        _, delimiter, header = max(splits, key=lambda split: split[0])
        if fits({column_role(cell) for cell in header}):
            return number, delimiter, header
    return None


def _trimmed(cells: list[str]) -> list[str]:
    while cells and not cells[-1].strip():
        cells = cells[:-1]
    return cells


def _fitted(
    cells: list[str], header: list[str], column_role: Roles, delimiter: str, where: str
) -> list[str]:
    width = len(header)
    if len(cells) <= width:
        return cells
    # Commas typed in the only text column, if that is the last, can belong nowhere else.
    texts = [index for index, column in enumerate(header) if column_role(column) in TEXT_ROLES]
    if texts == [width - 1]:
        return [*cells[: width - 1], f"{delimiter} ".join(cells[width - 1 :])]
    raise ValueError(
        f"{where} has {len(cells)} cells for {width} columns. Quote any text that contains "
        f"{delimiter!r}."
    )
