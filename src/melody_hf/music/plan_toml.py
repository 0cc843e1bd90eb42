"""A plan's fields as TOML. docs/plans.md describes the format."""

import difflib
import re
import tomllib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import tomli_w

from melody_hf import tables
from melody_hf.checks import is_number
from melody_hf.music.charts import SLASHES
from melody_hf.music.keys import plain_signs

VERSION = 2
MAX_BYTES = 4 << 20
_PLAN_FIELDS = ("bpm", "key", "written_in", "time_signature", "ending", "first_beat")
_SECTION_FIELDS = ("name", "bars", "intensity", "chords", "melody", "parts")
_CASTS_HEADING = "[casts]  # what the prompt chose; delete this to keep it under any prompt\n"


def to_text(plan: Mapping[str, Any]) -> str:
    """`written_in` repeats the key, so that the notes can follow when a person changes that."""
    has_notes = any(section["chords"] or section["melody"] for section in plan["sections"])
    plan = {**plan, "written_in": plan["key"] if has_notes else None}
    header = {"version": VERSION} | _known(plan, _PLAN_FIELDS)
    if not plan["first_beat"]:
        del header["first_beat"]
    blocks = [tomli_w.dumps(header)]
    for section in plan["sections"]:
        fields = _known(section, _SECTION_FIELDS)
        parts = fields.pop("parts", None)
        blocks.append("[[sections]]\n" + tomli_w.dumps(fields) + _parts_lines(parts))
    if plan["casts"]:
        lines = [f"{_quoted(key)} = {_listed(names)}\n" for key, names in plan["casts"].items()]
        blocks.append(_CASTS_HEADING + "".join(lines))
    return "\n".join(blocks)


def from_text(text: str) -> tuple[dict[str, Any], int]:
    """The fields, and the version of their format."""
    try:
        fields = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ValueError(
            f'This is not TOML: {error}. Text goes in straight quotes, as in key = "F major".'
        ) from None
    version = fields.pop("version", 1)
    if not isinstance(version, int):
        raise ValueError(f"version is {version!r}. Write a number, with no quotes.")
    if version not in (1, VERSION):
        raise ValueError(
            f"The plan has format version {version!r}, and this melody-hf reads up to {VERSION}. "
            "Upgrade melody-hf."
        )
    _refuse_unknown(fields, (*_PLAN_FIELDS, "sections", "casts"), "A plan")
    sections = fields.pop("sections", [])
    if not isinstance(sections, list) or not all(isinstance(each, dict) for each in sections):
        raise ValueError("Start each section with a line that reads [[sections]].")
    if not fields and not sections and "version" not in text:
        raise ValueError("The file is empty. A plan has lines such as bpm = 120.")
    for number, section in enumerate(sections, 1):
        _refuse_unknown(section, _SECTION_FIELDS, f"Section {number}")
        if "bars" not in section:
            raise ValueError(f"Section {number} has no length. Add a line such as bars = 8.")
    sections = list(map(_from_version_1, sections)) if version == 1 else sections
    return fields | {"sections": sections}, version


def _from_version_1(section: dict[str, Any]) -> dict[str, Any]:
    """There, a slash in chords with no bar lines was a bar. Now it is a beat."""
    chords, bars = section.get("chords"), section["bars"]
    if not isinstance(chords, str) or "|" in plain_signs(chords) or not is_number(bars):
        return section
    spaced = re.sub(r"(?:[,;→>]|->)+(?![^()]*\))|-(?=[A-G])", " ", plain_signs(chords))
    words = [word for word in spaced.split() if word != "-"]
    # More chords than bars were refused, so such a file means the new reading.
    if any(word in SLASHES for word in words) and len(words) < bars + 1:
        return section | {"chords": " | ".join(words)}
    return section


def read_text(path: Path) -> str:
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(f"A plan takes at most {MAX_BYTES >> 20} MB. Name another file.")
    return tables.read_text(path, None)


def _known(source: Mapping[str, Any], fields: Collection[str]) -> dict[str, Any]:
    return {name: source[name] for name in fields if source[name] is not None}


def _parts_lines(parts: Mapping[str, Collection[str]] | None) -> str:
    if parts is None:
        return ""
    lists = {f"parts.{part}": names for part, names in parts.items()}
    return "".join(
        f"{field} = {_listed(names)}\n"
        for field, names in (lists if any(parts.values()) else {"parts": parts}).items()
    )


def _listed(texts: Collection[str]) -> str:
    return f"[{', '.join(map(_quoted, texts))}]"


def _quoted(text: str) -> str:
    return tomli_w.dumps({"x": text}).removeprefix("x = ").removesuffix("\n")


def _refuse_unknown(fields: Mapping[str, Any], known: Collection[str], owner: str) -> None:
    for name in fields:
        if name not in known:
            near = difflib.get_close_matches(name.lower(), known, 1)
            advice = f"Did you mean {near[0]!r}?" if near else f"It may have {', '.join(known)}."
            raise ValueError(f"{owner} has no field {name!r}. {advice}")
