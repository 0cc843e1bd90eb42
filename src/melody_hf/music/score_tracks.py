"""The notes of a MIDI file's tracks, as a player sounds them, and their instruments."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from melody_hf.music import midi_bytes as midi
from melody_hf.music.instruments import INSTRUMENTS, instrument_of_program
from melody_hf.music.midi_bytes import TICKS, Track
from melody_hf.music.midi_channels import BEND, PEDAL, PROGRAM, UNSTATED, Channels, Curve
from melody_hf.music.midi_file import in_beats, read_notes, track_name
from melody_hf.music.plan import PARTS
from melody_hf.music.score_memo import Line
from melody_hf.music.staves import moved_into, one_at_a_time
from melody_hf.music.voices import without_keyswitches

LOWEST, HIGHEST = 21, 108  # a piano's keys, beyond which no instrument of ours plays
SHORTEST = TICKS // 16  # given to a note of no length, as drum machines write their hits
LEAST_BEND = 1024  # a quarter of a semitone, in the usual range
# What may become of a note, as a notice words it.
EFFECTS, MUTED, SWITCHES = "sound effects", "muted", "keyswitches"
NO_DRUM, DOUBLES = "on keys that no drum has", "doubles of others"
LEFT_OUT = (EFFECTS, MUTED, SWITCHES, NO_DRUM, DOUBLES)
MOVED, BENT = "moved by octaves into a piano's range", "played without their pitch bends"
CHANGED = (MOVED, BENT)

_OUR_NAME = rf"(.+) \(({'|'.join(PARTS)})\)"
# Words in the names of tracks. Of these and the instruments' own names, the longest match wins.
_CALLED = {
    "drums": r"(?:(?:bass|snare|kick) ?)?drum|drumkit|kit|kick|snare|(?:hi ?)?hat|tom|cymbal|clap"
    r"|batterie|bater[ií]a|schlagzeug|ドラム",
    "percussion": r"perc|conga|bongo|shaker|tambourine",
    "piano": r"pno|key|keyboard|klavier|ピアノ",
    "electric piano": r"rhodes|wurli\w*|e ?piano|ep",
    "organ": r"hammond|b3",
    "electric guitar": r"guitar|gtr|gitarre|guitare|guitarra|ギター",
    "acoustic guitar": r"ac\w* (?:guitar|gtr)",
    "classical guitar": r"nylon(?: \w+)? (?:guitar|gtr)",
    "distorted guitar": r"(?:dist|overdr)\w* (?:guitar|gtr)",
    "bass guitar": r"bass|bassline|basse|bajo|ベース",
    "double bass": r"contrabass|(?:upright|acoustic|string) bass",
    "violin": r"vln|violino",
    "cello": r"violoncello|celli",
    "strings": r"string",
    "wordless choir": r"choir|vocal|voice|vox",
    "french horn": r"horn",
    "saxophone": r"sax",
    "clarinet": r"bass clarinet",
    "trombone": r"bass trombone",
    "synth lead": r"synth",
    "synth pad": r"pad",
    "synth pluck": r"pluck|arp",
}


def read_lines(
    tracks: Sequence[Track], names: Mapping[bytes, str]
) -> tuple[list[Line], Counter[str]]:
    """One for each instrument of each track, and how many notes were lost or changed, and why."""
    notes = list(map(read_notes, tracks))
    channels, counts = Channels(tracks, notes), Counter[str]()
    heard = _at_their_volumes(notes, channels, counts)
    # A DAW whose tracks play plug-ins writes no programs, or the first for all.
    pitched = (at for at in heard if at[1] != midi.DRUM_CHANNEL)
    has_programs = any(channels.curve(*at, PROGRAM).values.max() > 0 for at in pitched)
    lines = []
    for number, track in enumerate(tracks):
        name = track_name(track, names)
        labels = name, track_name(track, names, midi.INSTRUMENT_NAME)
        ours, part = _as_we_name(labels)
        if ours and not notes[number]:
            lines.append(Line(ours, part, np.zeros((0, 4), int), name))
        # The name of a track with several channels is the piece's.
        named = [ours] if ours else _named(labels) if len(notes[number]) == 1 else []
        is_general_midi = has_programs or bool(ours)
        for at in ((number, channel) for channel in sorted(notes[number])):
            for instrument, rows in _by_instrument(heard[at], channels, at, named, is_general_midi):
                if instrument is None:
                    counts[EFFECTS] += len(rows)
                    continue
                rows = _as_played(rows, instrument, channels, at, counts)
                if instrument != ours:
                    rows = _on_keys(rows, instrument, is_general_midi, counts)
                if len(rows):
                    lines.append(Line(instrument, part, rows, name))
    return lines, +counts


def _at_their_volumes(
    notes: Sequence[Mapping[int, np.ndarray]], channels: Channels, counts: Counter[str]
) -> dict[tuple[int, int], np.ndarray]:
    """By track and channel, with volume and expression in the velocities."""
    placed = {(at, channel): rows for at, own in enumerate(notes) for channel, rows in own.items()}
    gains = {at: channels.gain(*at).peaks(rows) for at, rows in placed.items()}
    usual = _usual_gain(np.concatenate([[], *gains.values()]))
    for at, rows in placed.items():
        rows[:, 3] = (rows[:, 3] * gains[at] / usual).round().clip(1, 127)
        counts[MUTED] += int((gains[at] == 0).sum())
    return {at: rows[gains[at] > 0] for at, rows in placed.items()}


def _usual_gain(gains: np.ndarray) -> float:
    """That which leaves a velocity as it is. It is 1, unless all is quieter or most is louder."""
    heard = gains[gains > 0]
    return float(np.clip(1, np.median(heard), heard.max())) if len(heard) else 1.0


def _as_we_name(labels: Sequence[str]) -> tuple[str, str]:
    """The instrument and the part of a name such as "double bass (bass)", or else nothing."""
    for label in labels:
        if (match := re.fullmatch(_OUR_NAME, label.lower())) and match[1] in INSTRUMENTS:
            return match[1], match[2]
    return "", ""


def _named(labels: Sequence[str]) -> list[str]:
    """The instrument that each label names, if any."""
    instruments = []
    for label in labels:
        words = re.sub(r"[\W_]+|(?<=[a-z])(?=[A-Z])|(?<=[a-z]{2})(?=\d)", " ", label).lower()
        found = []
        for name, pattern in [*zip(INSTRUMENTS, INSTRUMENTS, strict=True), *_CALLED.items()]:
            found += [(text, name) for text in re.findall(rf"\b(?:{pattern})s?\b", words)]
        if found:
            # "Synth" and "keys" say less than any other word, as in "synth - arp".
            telling = [each for each in found if each[0] not in ("synth", "key", "keys")] or found
            instruments.append(max(telling, key=lambda each: len(each[0]))[1])
    return instruments


def _by_instrument(
    rows: np.ndarray,
    channels: Channels,
    at: tuple[int, int],
    named: list[str],
    is_general_midi: bool,
) -> Iterator[tuple[str | None, np.ndarray]]:
    """The notes of each, where None plays sound effects."""
    programs = channels.curve(*at, PROGRAM).at(rows[:, 0])
    if not is_general_midi and at[1] != midi.DRUM_CHANNEL:
        programs[:] = UNSTATED
    settings = list(zip(programs.tolist(), *channels.kinds(*at, rows[:, 0]), strict=True))
    instruments = {each: _instrument(*each, named) for each in dict.fromkeys(settings)}
    for instrument in dict.fromkeys(instruments.values()):
        yield instrument, rows[[instruments[each] == instrument for each in settings]]


def _instrument(program: int, is_kit: bool, is_effect: bool, named: list[str]) -> str | None:
    """A name chooses among the instruments of the program, or among all if there is none."""
    if is_effect:
        return None
    for name in named:
        kind = INSTRUMENTS[name]
        if program == UNSTATED and (kind.is_kit or not is_kit):
            return name
        if (kind.program, kind.is_kit) == (program, is_kit):
            return name
    return instrument_of_program(max(0, program), is_kit)


def _as_played(
    rows: np.ndarray, instrument: str, channels: Channels, at: tuple[int, int], counts: Counter[str]
) -> np.ndarray:
    """With the pedal. A note of no length gets one, unless its key is struck again at once."""
    if not INSTRUMENTS[instrument].is_kit:
        counts[BENT] += int((channels.curve(*at, BEND).peaks(rows) >= LEAST_BEND).sum())
        ends = rows[:, 0] + rows[:, 1]
        rows[:, 1] = _sustained(ends, channels.curve(*at, PEDAL)) - rows[:, 0]
    single = one_at_a_time(rows)
    counts[DOUBLES] += len(rows) - len(single)
    single[single[:, 1] == 0, 1] = SHORTEST
    return single


def _sustained(ends: np.ndarray, pedal: Curve) -> np.ndarray:
    """A pedal that is never lifted holds to the channel's last release."""
    lifts = np.append(pedal.ticks[pedal.values < 64], max(ends.max(), pedal.ticks[-1]))
    # One that goes down just as a key is released does not catch it.
    return np.where(pedal.at(ends - 1) >= 64, lifts[np.searchsorted(lifts, ends)], ends)


def _on_keys(
    rows: np.ndarray, instrument: str, is_general_midi: bool, counts: Counter[str]
) -> np.ndarray:
    """Without keys that make no sound, and within a piano's range."""
    kind, pitches = INSTRUMENTS[instrument], rows[:, 2]
    if kind.is_kit:
        is_drum = (kind.low <= pitches) & (pitches <= kind.high)
        counts[NO_DRUM] += int((~is_drum).sum())
        return rows[is_drum]
    # Only a sampler has keyswitches among the keys that could sound.
    lowest_played = min(note.pitch for note in without_keyswitches(in_beats(rows, 0, TICKS)))
    sounding = rows[pitches >= min(lowest_played, LOWEST if is_general_midi else kind.low)]
    counts[SWITCHES] += len(rows) - len(sounding)
    moved = moved_into(sounding[:, 2], LOWEST, HIGHEST)
    count = int((moved != sounding[:, 2]).sum())
    sounding[:, 2] = moved
    single = one_at_a_time(sounding)
    doubles = len(sounding) - len(single)  # moved onto the note an octave away
    counts.update({DOUBLES: doubles, MOVED: count - doubles})
    return single
