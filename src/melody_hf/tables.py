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

_MARKS = (  # UTF-32's begins with UTF-16's, so it comes first
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
SUMMARY = re.compile(
    r"((grand |sub-?)?totals?|sum|summe|gesamt|average|avg|mean|count)\b[\s:]*(\(?\d+\D*)?",
    re.IGNORECASE,
)
_FENCE = re.compile(r"^ *```\w* *$", re.MULTILINE)  # around a sheet copied from a chat or a README
Row = tuple[int, list[tuple[str, Any]]]  # the line number, and (column, value) pairs
Roles = Callable[[str], str | None]  # what a column of this name holds
TEXT_ROLES = ("captions", "tags", "prompt")


def read_text(path: Path, encoding: str | None) -> str:
    data = path.read_bytes()
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"{\\rtf")):
        raise ValueError(
            f"{path} is a workbook or a document, not text. Save it as CSV or plain text."
        )
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if marked is None and data.count(0) > len(data) / 8:  # UTF-16 without its mark
        marked = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(marked) if marked else _decode_unmarked(path, data, encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"Cannot decode {path}, line {line}. Save it as UTF-8, or use prepare --encoding."
        ) from error
    text = re.sub("[\ufeff\u200b\0\x1a]", "", re.sub(r"\r+\n?", "\n", text))
    return _FENCE.sub("", text)


def _decode_unmarked(path: Path, data: bytes, encoding: str | None) -> str:
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        if encoding:
            return data.decode(encoding)
        lenient = data.decode("utf-8", errors="replace")
        if len(re.findall(r"[^\0-\x7f]", lenient)) >= 2 * lenient.count("\ufffd"):
            raise  # UTF-8 with a stray byte: cp1252 would garble every other accent
    text = data.decode("cp1252")
    example = re.findall(r"\w*[^\0-\x7f]+\w*", text)[0]
    logger.warning(
        "%s was read as cp1252. If %r is wrong, save it as UTF-8, or use prepare --encoding.",
        path,
        example,
    )
    return text


def json_rows(path: Path, text: str) -> Iterator[Row]:
    for number, line in enumerate(text.split("\n"), 1):
        if not line.strip():
            continue
        try:
            row = json.loads(line.strip().removesuffix(","))
        except json.JSONDecodeError as error:
            raise ValueError(
                f"{path}, line {number}: {error.msg}. Write one JSON object a line."
            ) from error
        if not isinstance(row, dict):
            raise ValueError(
                f"{path}, line {number} is not an object. Write one JSON object a line."
            )
        yield number, list(row.items())


def rows_under(
    path: Path, lines: list[str], column_role: Roles, start: int, delimiter: str, header: list[str]
) -> Iterator[Row]:
    reader = csv.reader(
        io.StringIO("\n".join(lines[start:])),
        delimiter=delimiter,
        skipinitialspace=True,
        strict=True,
    )
    line = start + 1
    try:
        for cells in reader:
            if _trimmed(cells):
                yield (
                    line,
                    list(
                        zip(
                            header,
                            _fitted(cells, header, column_role, delimiter, f"{path}, line {line}"),
                            strict=False,
                        )
                    ),
                )
            line = start + reader.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f'{path}, line {line}: a quotation mark is not closed where its cell ends. Write "" '
            "for one inside a cell."
        ) from error


def find_header(
    lines: list[str], column_role: Roles, fits: Callable[[set[str | None]], bool]
) -> tuple[int, str, list[str]] | None:
    """The first line, under any title rows, whose columns' roles fit: its number, delimiter and
    columns.
    """
    for number, line in enumerate(lines[:100], 1):
        splits = [
            (mark, next(csv.reader([line[:10_000]], delimiter=mark, skipinitialspace=True)))
            for mark in ",;\t|"
        ]
        delimiter, header = max(
            splits, key=lambda split: sum(column_role(cell) is not None for cell in split[1])
        )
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
    cells, width = _trimmed(cells), len(header)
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
