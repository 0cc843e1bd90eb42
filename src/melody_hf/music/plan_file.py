"""A plan as TOML. docs/plans.md describes the format."""

import codecs
import difflib
import tomllib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import tomli_w

from melody_hf.files import replacing
from melody_hf.music.plan import Plan, Section

VERSION = 1
MAX_BYTES = 4 << 20
_PLAN_FIELDS = ("bpm", "key", "time_signature", "ending", "first_beat")
_SECTION_FIELDS = ("name", "bars", "chords", "melody", "parts")


def plan_to_text(plan: Plan) -> str:
    header = {"version": VERSION} | _known(plan, _PLAN_FIELDS)
    if not plan.first_beat:
        del header["first_beat"]
    blocks = [tomli_w.dumps(header)]
    for section in plan.sections:
        fields = _known(section, _SECTION_FIELDS)
        parts = fields.pop("parts", None)
        blocks.append("[[sections]]\n" + tomli_w.dumps(fields) + _parts_lines(parts))
    return "\n".join(blocks)


def plan_from_text(text: str) -> Plan:
    try:
        fields = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ValueError(
            f'This is not TOML: {error}. Text goes in straight quotes, as in key = "F major".'
        ) from None
    version = fields.pop("version", VERSION)
    if not isinstance(version, int):
        raise ValueError(f"version is {version!r}. Write version = {VERSION}, with no quotes.")
    if version != VERSION:
        raise ValueError(
            f"The plan has format version {version!r}, and this melody-hf reads version {VERSION}. "
            "Upgrade melody-hf."
        )
    _refuse_unknown(fields, (*_PLAN_FIELDS, "sections"), "A plan")
    sections = fields.pop("sections", [])
    if not isinstance(sections, list) or not all(isinstance(each, dict) for each in sections):
        raise ValueError("Start each section with a line that reads [[sections]].")
    if not fields and not sections and "version" not in text:
        raise ValueError("The file is empty. A plan has lines such as bpm = 120.")
    for number, section in enumerate(sections, 1):
        _refuse_unknown(section, _SECTION_FIELDS, f"Section {number}")
        if "bars" not in section:
            raise ValueError(f"Section {number} has no length. Add a line such as bars = 8.")
    return Plan(**fields, sections=[Section(**{"name": None} | section) for section in sections])


def write_plan(plan: Plan, path: Path) -> None:
    with replacing(path) as draft:
        draft.write_text(plan_to_text(plan), encoding="utf-8")


def read_plan(path: Path) -> Plan:
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(f"A plan takes at most {MAX_BYTES >> 20} MB. Name another file.")
    content = path.read_bytes()
    is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode("utf-16" if is_utf16 else "utf-8-sig")
    except UnicodeDecodeError:
        raise ValueError("The file is not in UTF-8. Save it again with that encoding.") from None
    return plan_from_text(text.replace("\r\n", "\n").replace("\r", "\n"))


def _known(source: Plan | Section, fields: Collection[str]) -> dict[str, Any]:
    return {name: value for name in fields if (value := getattr(source, name)) is not None}


def _parts_lines(parts: Mapping[str, Collection[str]] | None) -> str:
    if parts is None:
        return ""
    lists = {f"parts.{part}": names for part, names in parts.items()}
    return "".join(
        f"{field} = [{', '.join(map(_quoted, names))}]\n"
        for field, names in (lists if any(parts.values()) else {"parts": parts}).items()
    )


def _quoted(text: str) -> str:
    return tomli_w.dumps({"x": text}).removeprefix("x = ").removesuffix("\n")


def _refuse_unknown(fields: Mapping[str, Any], known: Collection[str], owner: str) -> None:
    for name in fields:
        if name not in known:
            near = difflib.get_close_matches(name.lower(), known, 1)
            advice = f"Did you mean {near[0]!r}?" if near else f"It may have {', '.join(known)}."
            raise ValueError(f"{owner} has no field {name!r}. {advice}")
