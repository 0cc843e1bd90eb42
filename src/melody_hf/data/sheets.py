"""Reading metadata sheets and caption files as Excel, Notepad or a person saved them."""

import codecs
import csv
import io
import json
import logging
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pyarrow.parquet as pq

from melody_hf.data.labels import (
    Labels,
    column_role,
    describe_columns,
    labels_from_row,
    unknown_columns,
    warn_of_unread_columns,
)

logger = logging.getLogger(__name__)

SHEET_NAMES = ("metadata.csv", "metadata.tsv", "metadata.jsonl", "metadata.parquet")
_MARKS = (  # UTF-32's begins with UTF-16's, so it comes first
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_SUMMARY = re.compile(
    r"((grand |sub-?)?totals?|sum|summe|gesamt|average|avg|mean|count)\b[\s:]*(\(?\d+\D*)?",
    re.IGNORECASE,
)
_FENCE = re.compile(r"^ *```\w* *$", re.MULTILINE)  # around a sheet copied from a chat or a README
_Row = tuple[int, list[tuple[str, Any]]]  # the line number, and (column, value) pairs


def read_sheet(path: Path, encoding: str | None = None) -> list[tuple[str, Labels]]:
    """Each row's file name, with forward slashes, and its labels."""
    if path.suffix.lower() == ".parquet":
        rows = [
            (number, list(row.items()))
            for number, row in enumerate(pq.read_table(path).to_pylist(), 1)
        ]
        return _entries(path, rows)
    return _parse_sheet(path, _read_text(path, encoding))


def read_prompts(path: Path) -> dict[str, str]:
    """Each row's first caption, by its file name.

    In a table with none, like MusicCaps', by `ytid` or line.
    """
    if path.suffix.lower() not in (".csv", ".tsv"):
        return _first_captions(read_sheet(path))
    text = _read_text(path, None)
    lines = text.rstrip().split("\n")
    if _find_header(lines, _names_files) or not (
        header := _find_header(lines, lambda roles: "captions" in roles)
    ):
        return _first_captions(_parse_sheet(path, text))
    entries = []
    for line, cells in _rows_under(path, lines, *header):
        ytid = next(
            (value.strip() for column, value in cells if column.strip().lower() == "ytid"), None
        )
        captions = [cell for cell in cells if column_role(cell[0]) == "captions"]
        entries.append((ytid or f"row {line}", labels_from_row(captions, f"{path}, line {line}")))
    return _first_captions(entries)


def read_captions(path: Path, encoding: str | None = None) -> Labels:
    """A text file with one caption a line."""
    return labels_from_row([("captions", _read_text(path, encoding).split("\n"))], str(path))


def _first_captions(entries: list[tuple[str, Labels]]) -> dict[str, str]:
    return {name: labels.captions[0] for name, labels in entries if labels.captions}


def _parse_sheet(path: Path, text: str) -> list[tuple[str, Labels]]:
    if not (text := text.rstrip()):
        logger.warning("%s is empty.", path)
        return []
    return _entries(
        path,
        list(
            _json_rows(path, text) if path.suffix.lower() == ".jsonl" else _table_rows(path, text)
        ),
    )


def _entries(path: Path, rows: list[_Row]) -> list[tuple[str, Labels]]:
    entries = []
    warn_of_unread_columns(dict.fromkeys(name for _, cells in rows for name, _ in cells), str(path))
    for line, cells in rows:
        where = f"{path}, line {line}"
        names = [(column, value) for column, value in cells if column_role(column) == "file"]
        # file_name outranks path or audio.
        names.sort(key=lambda cell: "name" not in cell[0].lower())
        name = next(
            (value.strip() for _, value in names if isinstance(value, str) and value.strip()), None
        )
        if name is None:
            logger.warning("%s has no file_name and is left out.", where)
        elif _is_summary(name, cells):
            logger.warning("%s looks like a row of totals (%r), and is left out.", where, name)
        elif column_role(name) != "file":  # sheets joined end to end repeat their header
            entries.append((name.replace("\\", "/"), labels_from_row(cells, where)))
    if not entries:
        raise ValueError(
            f"{path} names no audio files. Give each row a file_name, or remove the sheet."
        )
    return entries


def _is_summary(name: str, cells: list[tuple[str, Any]]) -> bool:
    """A spreadsheet's "Total" row has only numbers. A track named Total has a caption or tags."""
    texts = [value for column, value in cells if column_role(column) in ("captions", "tags")]
    has_words = any(re.search(r"[^\W\d]", str(value or "")) for value in texts)
    return _SUMMARY.fullmatch(name) is not None and not has_words


def _read_text(path: Path, encoding: str | None) -> str:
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


def _json_rows(path: Path, text: str) -> Iterator[_Row]:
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


def _table_rows(path: Path, text: str) -> Iterator[_Row]:
    lines = text.split("\n")
    if header := _find_header(lines, _names_files):
        return _rows_under(path, lines, *header)
    for role in ("file", "captions"):
        if header := _find_header(lines, lambda roles, role=role: role in roles):  # type: ignore[misc]
            number, _, columns = header
            if slips := unknown_columns(columns):
                raise ValueError(
                    f"{path}, line {number}: unknown column {describe_columns(slips)}. "
                    "A sheet needs file_name and one such as caption, tags or bpm."
                )
    raise ValueError(
        f"{path} has no header row. It needs a file_name column and one such as caption, tags or "
        "bpm: file_name,caption"
    )


def _rows_under(
    path: Path, lines: list[str], start: int, delimiter: str, header: list[str]
) -> Iterator[_Row]:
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
                            _fitted(cells, header, delimiter, f"{path}, line {line}"),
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


def _names_files(roles: set[str | None]) -> bool:
    return "file" in roles and bool(roles - {"file", None})


def _find_header(
    lines: list[str], fits: Callable[[set[str | None]], bool]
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


def _fitted(cells: list[str], header: list[str], delimiter: str, where: str) -> list[str]:
    cells, width = _trimmed(cells), len(header)
    if len(cells) <= width:
        return cells
    # Commas typed in the only text column, if that is the last, can belong nowhere else.
    texts = [
        index for index, column in enumerate(header) if column_role(column) in ("captions", "tags")
    ]
    if texts == [width - 1]:
        return [*cells[: width - 1], f"{delimiter} ".join(cells[width - 1 :])]
    raise ValueError(
        f"{where} has {len(cells)} cells for {width} columns. Quote any text that contains "
        f"{delimiter!r}."
    )
