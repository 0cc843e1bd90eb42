"""A take's score as the page shows it: a lane for each instrument of each part."""

from typing import Any

import numpy as np

from melody_hf.demo.store import SCORE, Take
from melody_hf.music.instruments import INSTRUMENTS
from melody_hf.music.plan import PARTS, sections_in_beats
from melody_hf.music.score import Score
from melody_hf.music.score_casting import with_staves
from melody_hf.music.staves import Staff, note_rows


def lanes_of(take: Take) -> dict[str, Any]:
    """A note is [start, length, pitch], and times are in seconds."""
    score, lanes = _score_of(take), dict[str, dict[str, Any]]()
    for staff in _playing(score):
        lane = {"name": _name(staff), "part": staff.part, "instrument": staff.instrument}
        notes = lanes.setdefault(_name(staff), lane | {"notes": []})["notes"]
        notes += note_rows(staff)[:, :3].round(3).tolist()
    return {"lanes": list(lanes.values()), "intensities": _intensities(score)}


def muting(take: Take, lanes: Any) -> dict[str, Any]:
    """The arguments that revise it without those lanes: `parts`, if that can say it."""
    score = _score_of(take)
    names = [_name(staff) for staff in _playing(score)]
    if not isinstance(lanes, list) or not all(lane in names for lane in lanes):
        raise ValueError(f"The lanes to mute must be among {', '.join(names)}.")
    kept = [staff for staff in _playing(score) if _name(staff) not in lanes]
    if not kept:
        raise ValueError("That would mute every lane. Leave one playing.")
    parts = [part for part in PARTS if any(staff.part == part for staff in kept)]
    if len(kept) == sum(staff.part in parts for staff in _playing(score)):
        return {"parts": parts}
    return {"score": with_staves(score, kept)}


def instruments_by_part(known: list[str]) -> dict[str, list[str]]:
    """Those of a checkpoint that a lane can be given."""
    own = sorted(name for name in known if name in INSTRUMENTS)
    return {part: [name for name in own if part in INSTRUMENTS[name].parts] for part in PARTS}


def _score_of(take: Take) -> Score:
    if not (take.folder / SCORE).is_file():
        raise ValueError("This take has no score, and so no lanes.")
    return Score.load(take.folder / SCORE)


def _playing(score: Score) -> list[Staff]:
    return [staff for staff in score.staves if staff.notes]


def _name(staff: Staff) -> str:
    """As `redo` takes it."""
    return f"{staff.part} {staff.instrument}"


def _intensities(score: Score) -> list[list[Any]]:
    """Each section as [start, end, name, intensity]."""
    placed = list(sections_in_beats(score.plan))
    edges = np.append(score.seconds_at([beat for beat, _ in placed]), score.duration).tolist()
    return [
        [*edges[index : index + 2], section.name, section.intensity]
        for index, (_, section) in enumerate(placed)
    ]
