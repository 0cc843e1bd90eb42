"""`Score`: every note of every instrument."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from melody_hf.files import PathLike, check_writable, note_written, replacing, user_path
from melody_hf.music.midi_file import read_content
from melody_hf.music.plan import MIDI_SUFFIXES, Plan
from melody_hf.music.score_beats import beat_count, steady_beats
from melody_hf.music.score_export import write_score
from melody_hf.music.score_memo import MEMO_PREFIX
from melody_hf.music.score_tag import midi_of_tag, read_score_tag
from melody_hf.music.staves import LATEST, ScoreNote, Staff
from melody_hf.music.tempo_map import interpolate

__all__ = ["Score", "ScoreNote", "Staff", "is_saved_score", "score_from_midi", "score_to_midi"]


@dataclasses.dataclass(frozen=True)
class Score:
    """A piece as it is played.

    staves: the notes of each instrument.
    plan: its key, metre, sections, chords and tune, at one steady tempo.
    beats: when each beat of the plan is really played, in seconds, from bar 1 to the end. Default:
        at the plan's tempo.
    """

    staves: Sequence[Staff]
    plan: Plan
    beats: Sequence[float] = dataclasses.field(default=(), repr=False)

    def __post_init__(self) -> None:
        _check_plan(self.plan)
        staves = [self.staves] if isinstance(self.staves, Staff | str) else self.staves
        object.__setattr__(self, "staves", tuple(staves))
        for number, staff in enumerate(self.staves, 1):
            if not isinstance(staff, Staff):
                raise TypeError(
                    f"Staff {number} is a {type(staff).__name__}. "
                    "Give Staff(instrument, part, notes)."
                )
        object.__setattr__(self, "beats", _checked_beats(self.beats, self.plan))

    @property
    def duration(self) -> float:
        """Where the last section ends, in seconds."""
        return float(self.seconds_at(beat_count(self.plan)))

    def seconds_at(self, beats: ArrayLike) -> np.ndarray:
        """Of beats counted from bar 1. Outside the piece, the nearest beat's tempo goes on."""
        return interpolate(beats, np.arange(len(self.beats)), np.array(self.beats))

    def beats_at(self, seconds: ArrayLike) -> np.ndarray:
        """The inverse of `seconds_at`."""
        return interpolate(seconds, np.array(self.beats), np.arange(len(self.beats)))

    def save(self, path: PathLike) -> Path:
        """As MIDI (.mid), with a track for each staff. It starts where the audio does."""
        path = user_path(path)
        check_writable(path)
        if path.suffix.lower() not in MIDI_SUFFIXES[:2]:
            raise ValueError(f"{path} is not named as a score. End its name in .mid.")
        content = score_to_midi(self)
        with replacing(path) as draft:
            draft.write_bytes(content)
        note_written(path)  # so that `--midi` may write it anew
        return path

    @classmethod
    def load(cls, path: PathLike, plan: Plan | None = None) -> "Score":
        """From any MIDI file, or a take's. A `plan` that is given is taken for the file's own."""
        path = user_path(path)
        if not path.is_file():
            raise FileNotFoundError(f"There is no file {path}. Name a MIDI file or a take.")
        tag = None if _is_midi(path) else read_score_tag(path)
        try:
            content = read_content(path) if tag is None else midi_of_tag(tag)
            return score_from_midi(content, plan, name=str(path))
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None


def score_to_midi(score: Score) -> bytes:
    return write_score(score.staves, score.plan, score.beats)


def score_from_midi(content: bytes, plan: Plan | None = None, name: str = "The MIDI") -> Score:
    """Giving the `plan` saves working it out. `name` is for the notice of what was left out."""
    from melody_hf.music.score_import import read_score  # which generating does not need

    if plan is not None:
        _check_plan(plan)
    return Score(*read_score(content, plan, name))


def is_saved_score(content: bytes) -> bool:
    """Whether `Score.save` wrote this MIDI file, though it may have been edited since."""
    return MEMO_PREFIX in content


def _is_midi(path: Path) -> bool:
    with path.open("rb") as file:
        return path.suffix.lower() in MIDI_SUFFIXES or file.read(4) == b"MThd"


def _check_plan(plan: Plan) -> None:
    if not isinstance(plan, Plan):
        raise TypeError(f"A score's plan is a {type(plan).__name__}. Give a Plan.")
    missing = [field for field in ("bpm", "time_signature", "sections") if not getattr(plan, field)]
    if missing:
        raise ValueError(f"A score's plan has no {' and no '.join(missing)}. Give it these.")


def _checked_beats(beats: Sequence[float], plan: Plan) -> tuple[float, ...]:
    steady = steady_beats(plan)
    try:
        times = np.array(beats, float).reshape(len(beats))
    except (TypeError, ValueError):
        raise ValueError("A score's beats are not a list of seconds.") from None
    if not len(times):
        return tuple(steady.tolist())
    if len(times) < max(2, len(steady) - 1):
        raise ValueError(
            f"The plan has {len(steady) - 1} beats, and there are times for {len(times)}. "
            "Give one for each, and one for the end."
        )
    is_right = np.append(True, np.diff(times) > 1e-5) & (np.abs(times) <= LATEST)
    if not is_right.all():
        index = is_right.argmin()
        raise ValueError(
            f"Beat {index + 1} is at {times[index]:g} s. Give each a later second than the one "
            f"before, up to {LATEST}."
        )
    return tuple(times.tolist())
