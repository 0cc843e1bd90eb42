"""`Plan`: what a piece plays, apart from how it sounds."""

import bisect
import dataclasses
import itertools
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from melody_hf.checks import MAX_BARS
from melody_hf.files import PathLike, check_writable, note_written, replacing, user_path
from melody_hf.music import plan_toml
from melody_hf.music.chords import Bar, Chord, Slot, format_chords, mode_of_numerals, parse_chords
from melody_hf.music.keys import Key, parse_key
from melody_hf.music.metre import MAX_BPM, MIN_BPM, TimeSignature, parse_time_signature
from melody_hf.music.modes import chord_in_key, notes_in_key
from melody_hf.music.tunes import TuneNote, format_tune, parse_tune
from melody_hf.notices import warn

PARTS = ("lead", "harmony", "bass", "drums")
SECTION_NAMES = ("intro", "verse", "build", "chorus", "drop", "bridge", "break", "solo", "outro")
_OTHER_NAMES = {"introduction": "intro", "prechorus": "build", "buildup": "build"}
_OTHER_NAMES |= {"refrain": "chorus", "hook": "chorus", "postchorus": "chorus"}
_OTHER_NAMES |= {"middleeight": "bridge", "middle": "bridge", "instrumental": "solo"}
_OTHER_NAMES |= {"breakdown": "break", "interlude": "break", "coda": "outro", "ending": "outro"}
ENDINGS = ("final", "fade", "none")
SHORTEST_SECTION = 0.001  # in bars
MIDI_SUFFIXES = (".mid", ".midi", ".kar", ".rmi", ".smf")  # we write the first two


@dataclasses.dataclass(frozen=True)
class Section:
    """Some bars of a piece. None stands for what is not known.

    name: such as "verse".
    bars: how many. A fraction, as in 8.5, cuts the last one short.
    chords: such as "Cm7 F7 | Bbmaj7", repeated to fill the section.
    melody: such as "E4 G4:1/2 A4:1/2 r B4 | C5:4". An empty one says that no tune plays.
    parts: the instruments of each part that plays, such as {"bass": ["double bass"]}. A part that
        names none is played by the prompt's. A list of parts, such as ["bass"], names none at all.
    start, end: in seconds. The plan sets them, if it has a tempo and a time signature.
    intensity: how full, busy and loud it is, from 0 to 1.
    """

    name: str | None
    bars: float
    chords: str | None = None
    melody: str | None = None
    parts: Mapping[str, Sequence[str]] | None = None
    start: float | None = dataclasses.field(default=None, compare=False)
    end: float | None = dataclasses.field(default=None, compare=False)
    intensity: float | None = None

    @property
    def kind(self) -> str | None:
        """Which of `SECTION_NAMES` it is: "Verse 2" is a verse, and "pre-chorus" a build."""
        kind = re.sub(r"[\s_-]", "", (self.name or "").lower()).rstrip("0123456789")
        return kind if kind in SECTION_NAMES else _OTHER_NAMES.get(kind)


@dataclasses.dataclass(frozen=True)
class Plan:
    """The tempo, metre, key and sections of a piece. None stands for what is not known.

    bpm: beats a minute. In 6/8 and 12/8 a beat is a dotted quarter.
    key: such as "F major".
    time_signature: such as "4/4".
    sections: in order.
    ending: "final" (a closing chord), "fade" or "none" (it is cut off).
    first_beat: where bar 1 starts, in seconds. It is negative in a later clip of a piece.
    casts: the instruments that a prompt chose, by its checksum. Another prompt replaces these, and
        keeps the others.
    """

    bpm: float | None = None
    key: str | None = None
    time_signature: str | None = None
    sections: Sequence[Section] = ()
    ending: str | None = None
    first_beat: float = 0.0
    casts: Mapping[str, Sequence[str]] = dataclasses.field(default_factory=dict, compare=False)

    def __post_init__(self) -> None:
        def put(field: str, value: Any) -> None:
            object.__setattr__(self, field, value)

        if self.bpm is not None:
            put("bpm", _number("bpm", self.bpm, MIN_BPM, MAX_BPM))
        put("first_beat", _number("first_beat", self.first_beat, -1e6, 1e6))
        if self.key is not None:
            put("key", parse_key(_text("key", self.key)).name)
        if self.time_signature is not None:
            signature = parse_time_signature(_text("time_signature", self.time_signature))
            put("time_signature", str(signature))
        if self.ending is not None:
            put("ending", _text("ending", self.ending).strip().lower())
        if self.ending not in (None, *ENDINGS):
            raise ValueError(f"There is no ending {self.ending!r}. Choose {', '.join(ENDINGS)}.")
        put("casts", _checked_casts(self.casts))
        put("sections", tuple(self._placed_sections()))

    @property
    def beats_per_bar(self) -> int | None:
        return parse_time_signature(self.time_signature).beats if self.time_signature else None

    @property
    def duration(self) -> float | None:
        """Where the last section ends, in seconds."""
        return self.sections[-1].end if self.sections else None

    def save(self, path: PathLike) -> Path:
        """As text to read and edit (.toml), or as MIDI (.mid)."""
        path = user_path(path)
        check_writable(path)
        check_plan_name(path)
        is_midi = path.suffix.lower() in MIDI_SUFFIXES
        content = _plan_to_midi(self) if is_midi else plan_to_text(self).encode()
        with replacing(path) as draft:
            draft.write_bytes(content)
        if is_midi:  # so that `--midi` may write it anew
            note_written(path)
        return path

    @classmethod
    def load(cls, path: PathLike) -> "Plan":
        """From a .toml file that `save` wrote, or from any MIDI file."""
        path = user_path(path)
        is_midi = path.suffix.lower() in MIDI_SUFFIXES
        if not is_midi:
            check_plan_name(path)
        if not path.is_file():
            raise FileNotFoundError(f"There is no file {path}. Name a plan's .toml or .mid file.")
        try:
            return plan_from_midi(path) if is_midi else _plan_from_file(path)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None

    def _placed_sections(self) -> Iterator[Section]:
        key = parse_key(self.key) if self.key else None
        signature = parse_time_signature(self.time_signature) if self.time_signature else None
        beats, bars_before = self.beats_per_bar, 0.0
        for number, section in enumerate(self.sections, 1):
            try:
                section = _checked(section, key, signature)
            except ValueError as error:
                name = f" ({section.name})" if section.name else ""
                raise ValueError(f"Section {number}{name}: {error}") from None
            start = end = None
            if self.bpm and beats:
                start = self.first_beat + bars_before * beats * 60 / self.bpm
                end = self.first_beat + (bars_before + section.bars) * beats * 60 / self.bpm
            bars_before += section.bars
            if bars_before > MAX_BARS:
                raise ValueError(f"A plan has at most {MAX_BARS} bars. Split the piece.")
            yield dataclasses.replace(section, start=start, end=end)


def plan_to_text(plan: Plan) -> str:
    return plan_toml.to_text(dataclasses.asdict(plan))


def plan_from_text(text: str) -> Plan:
    """If its key was changed, the notes are moved there from the key that they are written in."""
    fields, _ = plan_toml.from_text(text)
    written_in = fields.pop("written_in", None)
    if written_in is None or fields.get("key") in (None, written_in):
        return _from_fields(fields)
    from melody_hf.music.key_changes import is_rewritten  # NumPy is slow to import

    old, new = parse_key(_text("written_in", written_in)), parse_key(_text("key", fields["key"]))
    plan = _from_fields(fields | {"key": old.name})
    if is_rewritten(old, new, *_notes(plan)):
        raise ValueError(
            f"The key is {new.name} and written_in is {old.name}, but the notes look as if they "
            f'are in {new.name} already. If so, write written_in = "{new.name}". If not, put the '
            "key back, and give the new one as an argument."
        )
    return transposed(plan, new)


def _plan_from_file(path: Path) -> Plan:
    """One that does not say which key its notes are written in is checked against them."""
    from melody_hf.music.key_changes import other_key

    text = plan_toml.read_text(path)
    plan, (fields, version) = plan_from_text(text), plan_toml.from_text(text)
    if "written_in" in fields or not plan.key:
        return plan
    if other := other_key(parse_key(plan.key), *_notes(plan)):
        clash = (
            f"The key is {plan.key}, but the notes seem to be in {other.name}. To transpose them, "
            f'add written_in = "{other.name}" under the key. To keep them, add written_in = '
            f'"{plan.key}".'
        )
        if version > 1:
            raise ValueError(clash)
        warn(f"{path}: {clash}")  # a release may have saved it so
    return plan


def _notes(plan: Plan) -> tuple[list[Chord], list[int]]:
    """Its chords, and the pitches of its tune."""
    chords = [slot for *_, slot in chords_in_beats(plan) if isinstance(slot, Chord)]
    return chords, [note.pitch for note in melody_in_beats(plan)]


def plan_from_midi(path: Path, in_time: bool = False) -> Plan:
    """With `in_time` the plan must keep time with a recording of the file, or else has no bars."""
    from melody_hf.music.midi import read_plan_fields  # which generating does not need

    return _from_fields(read_plan_fields(path, in_time))


def _from_fields(fields: dict[str, Any]) -> Plan:
    sections = [Section(**{"name": None} | section) for section in fields.pop("sections", ())]
    return Plan(**fields, sections=sections)


def _plan_to_midi(plan: Plan) -> bytes:
    from melody_hf.music.midi_export import to_midi

    if not (plan.bpm and plan.time_signature):
        raise ValueError("MIDI needs a plan with a bpm and a time_signature. Save it as .toml.")
    signature = parse_time_signature(plan.time_signature)
    key = parse_key(plan.key) if plan.key else None
    sections = [(section.name, section.bars) for section in plan.sections]
    return to_midi(plan.bpm, signature, key, sections, chords_in_beats(plan), melody_in_beats(plan))


def transposed(plan: Plan, key: Key) -> Plan:
    """By the smallest step, and to its mode. A plan with no key is taken to be in this one."""
    own, beats = parse_key(plan.key) if plan.key else key, plan.beats_per_bar or 4

    def moved(section: Section) -> Section:
        bars = parse_chords(section.chords) if section.chords else []
        bars = [tuple(chord_in_key(chord, own, key) for chord in bar) for bar in bars]
        notes = notes_in_key(parse_tune(section.melody or "", beats), own, key)
        chords = section.chords and format_chords(bars, key)
        melody = section.melody and format_tune(notes, beats, key)
        return dataclasses.replace(section, chords=chords, melody=melody)

    sections = plan.sections if own == key else list(map(moved, plan.sections))
    return dataclasses.replace(plan, key=key.name, sections=sections)


def next_bar_line(plan: Plan, seconds: float) -> float:
    """At or after `seconds`. Past the last section, the bars go on. Needs a tempo."""
    return _bar_line(plan, seconds, lambda bars: math.ceil(bars - 0.01))


def nearest_bar_line(plan: Plan, seconds: float) -> float:
    return _bar_line(plan, seconds, round)


def _bar_line(plan: Plan, seconds: float, whole: Callable[[float], int]) -> float:
    bar = (plan.beats_per_bar or 4) * 60 / (plan.bpm or 0)
    starts = [plan.first_beat, *(s.start for s in plan.sections[1:] if s.start is not None)]
    index = max(0, bisect.bisect(starts, seconds) - 1)
    line = starts[index] + bar * whole((seconds - starts[index]) / bar)
    return min([line, *starts[index + 1 : index + 2]])


def chords_of_bars(section: Section) -> list[Bar]:
    """For each of its bars."""
    repeated = itertools.cycle(parse_chords(section.chords or "?"))
    return list(itertools.islice(repeated, math.ceil(section.bars)))


def chords_of_sections(sections: Sequence[Section]) -> list[Bar]:
    return [bar for section in sections for bar in chords_of_bars(section)]


def chords_in_beats(plan: Plan) -> Iterator[tuple[float, float, Slot]]:
    """Each chord with its start and its end, counted from bar 1. An unknown metre counts as 4/4."""
    beats = plan.beats_per_bar or 4
    for first, section in sections_in_beats(plan):
        end = first + beats * section.bars
        for index, bar in enumerate(chords_of_bars(section)):
            for place, slot in enumerate(bar):
                if (start := first + beats * (index + place / len(bar))) < end:
                    yield start, min(end, start + beats / len(bar)), slot


def melody_in_beats(plan: Plan) -> Iterator[TuneNote]:
    for first, section in sections_in_beats(plan):
        for note in parse_tune(section.melody or "", plan.beats_per_bar or 4):
            yield note._replace(start=first + note.start)


def sections_in_beats(plan: Plan) -> Iterator[tuple[float, Section]]:
    first = 0.0
    for section in plan.sections:
        yield first, section
        first += section.bars * (plan.beats_per_bar or 4)


def _checked(section: Section, key: Key | None, signature: TimeSignature | None) -> Section:
    bars = _number("bars", section.bars, SHORTEST_SECTION, MAX_BARS)
    if section.name is not None:
        _text("name", section.name)
    if section.chords is not None:
        text = _text("chords", section.chords)
        chords = parse_chords(text, key, signature)
        if (count := len(chords)) > math.ceil(bars):
            raise ValueError(f"It has {section.bars} bars, but chords for {count}. Raise `bars`.")
        # Numerals depend on the key, and slashes on the metre. A section must read the same alone.
        if mode_of_numerals(text) or chords != parse_chords(text):
            section = dataclasses.replace(section, chords=format_chords(chords, key))
    if section.melody is not None and _text("melody", section.melody).strip():
        if not signature:
            raise ValueError('A melody needs the plan\'s time_signature, such as "4/4".')
        notes = parse_tune(section.melody, signature.beats)
        if notes and notes[-1].start + notes[-1].length > section.bars * signature.beats + 1e-6:
            raise ValueError(f"Its melody is longer than its {section.bars} bars. Raise `bars`.")
    parts = None if section.parts is None else _checked_parts(section.parts)
    if section.intensity is not None:
        intensity = _number("intensity", section.intensity, 0, 1)
        section = dataclasses.replace(section, intensity=intensity)
    return dataclasses.replace(section, bars=bars if bars % 1 else int(bars), parts=parts)


def _checked_parts(parts: Any) -> dict[str, tuple[str, ...]]:
    if isinstance(parts, list | tuple):
        parts = {_text("A part", part): () for part in parts}
    if not isinstance(parts, Mapping):
        raise ValueError('Give parts = ["bass"], or with instruments, parts.bass = ["tuba"].')
    if unknown := [part for part in parts if part not in PARTS]:
        raise ValueError(f"There is no part {unknown[0]!r}. Choose from {', '.join(PARTS)}.")
    checked = {}
    for part in sorted(parts, key=PARTS.index):
        names = parts[part] if isinstance(parts[part], list | tuple) else [parts[part]]
        checked[part] = tuple(_text(f"An instrument of {part}", name) for name in names)
    return checked


def _checked_casts(casts: Any) -> dict[str, tuple[str, ...]]:
    is_table = isinstance(casts, Mapping) and all(
        isinstance(names, list | tuple) for names in casts.values()
    )
    if not is_table:
        raise ValueError(f"casts is {casts!r:.80}. Leave it as it was saved, or delete it.")
    return {
        _text("A checksum in casts", checksum): tuple(_text("An instrument", n) for n in names)
        for checksum, names in casts.items()
    }


def _number(name: str, value: Any, low: float, high: float) -> float:
    try:
        number = math.nan if isinstance(value, str | bool) else float(value)
    except (TypeError, OverflowError):
        number = math.nan
    if not low <= number <= high:
        raise ValueError(f"{name} is {value!r}. Give a number from {low:g} to {high:g}, unquoted.")
    return number


def _text(name: str, value: Any) -> str:
    if not isinstance(value, str):
        raise ValueError(f"{name} is {value!r}. Give text, in quotes.")
    return value


def check_plan_name(path: Path) -> None:
    if path.suffix.lower() not in (".toml", *MIDI_SUFFIXES[:2]):
        raise ValueError(f"{path} is not named as a plan. End its name in .toml or .mid.")
