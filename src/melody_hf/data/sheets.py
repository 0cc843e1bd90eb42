"""Reading metadata sheets and caption files."""

import logging
import re
from collections.abc import Iterator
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
from melody_hf.tables import SUMMARY, Row, find_header, json_rows, read_text, rows_under

logger = logging.getLogger(__name__)

SHEET_NAMES = ("metadata.csv", "metadata.tsv", "metadata.jsonl", "metadata.parquet")


def read_sheet(path: Path, encoding: str | None = None) -> list[tuple[str, Labels]]:
    """Each row's file name, with forward slashes, and its labels."""
    if path.suffix.lower() == ".parquet":
        rows = enumerate(pq.read_table(path).to_pylist(), 1)
        return _entries(path, [(number, list(row.items())) for number, row in rows])
    return _parse_sheet(path, read_text(path, encoding))


def read_prompts(path: Path) -> dict[str, str]:
    """Each row's first caption, by its file name; or else, as in MusicCaps, by `ytid` or line."""
    if path.suffix.lower() not in (".csv", ".tsv"):
        return _first_captions(read_sheet(path))
    text = read_text(path, None)
    lines = text.rstrip().split("\n")
    if find_header(lines, column_role, _names_files) or not (
        header := find_header(lines, column_role, lambda roles: "captions" in roles)
    ):
        return _first_captions(_parse_sheet(path, text))
    entries = []
    for line, cells in rows_under(path, lines, column_role, *header):
        ytid = {column.strip().lower(): value.strip() for column, value in cells}.get("ytid")
        captions = [cell for cell in cells if column_role(cell[0]) == "captions"]
        entries.append((ytid or f"row {line}", labels_from_row(captions, f"{path}, line {line}")))
    return _first_captions(entries)


def read_captions(path: Path, encoding: str | None = None) -> Labels:
    """A text file with one caption a line."""
    return labels_from_row([("captions", read_text(path, encoding).split("\n"))], str(path))


def _first_captions(entries: list[tuple[str, Labels]]) -> dict[str, str]:
    return {name: labels.captions[0] for name, labels in entries if labels.captions}


def _parse_sheet(path: Path, text: str) -> list[tuple[str, Labels]]:
    if not (text := text.rstrip()):
        logger.warning("%s is empty.", path)
        return []
    read_rows = json_rows if path.suffix.lower() == ".jsonl" else _table_rows
    return _entries(path, list(read_rows(path, text)))


def _entries(path: Path, rows: list[Row]) -> list[tuple[str, Labels]]:
    entries = []
    warn_of_unread_columns(dict.fromkeys(name for _, cells in rows for name, _ in cells), str(path))
    for line, cells in rows:
        where = f"{path}, line {line}"
        names = [(column, value) for column, value in cells if column_role(column) == "file"]
        # file_name outranks path or audio.
        names.sort(key=lambda cell: "name" not in cell[0].lower())
        typed = (value.strip() for _, value in names if isinstance(value, str))
        if (name := next(filter(None, typed), None)) is None:
            logger.warning("%s has no file_name and is left out.", where)
        elif _is_summary(name, cells):
            logger.warning("%s looks like a row of totals (%r), and is left out.", where, name)
        elif column_role(name) != "file":  # sheets joined end to end repeat their header
            entries.append((name.replace("\\", "/"), labels_from_row(cells, where)))
    if not entries:
        raise ValueError(f"{path} names no audio files. Give each row a file_name, or remove it.")
    return entries


def _is_summary(name: str, cells: list[tuple[str, Any]]) -> bool:
    """A spreadsheet's "Total" row has only numbers. A track named Total has a caption or tags."""
    texts = [value for column, value in cells if column_role(column) in ("captions", "tags")]
    has_words = any(re.search(r"[^\W\d]", str(value or "")) for value in texts)
    return SUMMARY.fullmatch(name) is not None and not has_words


def _table_rows(path: Path, text: str) -> Iterator[Row]:
    lines = text.split("\n")
    if header := find_header(lines, column_role, _names_files):
        return rows_under(path, lines, column_role, *header)
    for role in ("file", "captions"):
        if header := find_header(lines, column_role, lambda roles, role=role: role in roles):  # type: ignore[misc]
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


def _names_files(roles: set[str | None]) -> bool:
    return "file" in roles and bool(roles - {"file", None})
