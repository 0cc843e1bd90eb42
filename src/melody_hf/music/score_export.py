"""A score as a MIDI file. The file starts where the audio does, at second 0."""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from melody_hf.music import midi_bytes as midi
from melody_hf.music import midi_export, score_memo
from melody_hf.music.instruments import INSTRUMENTS
from melody_hf.music.keys import parse_key
from melody_hf.music.midi_bytes import TICKS, Meta, Track
from melody_hf.music.midi_file import ticks_a_bar
from melody_hf.music.plan import Plan, plan_to_text
from melody_hf.music.score_beats import bar_lines, section_edges, signature_of, steady_beats
from melody_hf.music.score_memo import Line, Memo
from melody_hf.music.staves import Staff, note_rows, one_at_a_time
from melody_hf.music.tempo_map import TempoMap, interpolate

SIXTEENTH = TICKS // 4
SHORTEST_LEAD_IN = SIXTEENTH // 4  # ticks; a bar for less would need a tempo that DAWs refuse
SLOWEST = 2**24 - 1  # microseconds a quarter note, in the three bytes that MIDI has for it
_PITCHED_CHANNELS = [channel for channel in range(16) if channel != midi.DRUM_CHANNEL]


def write_score(staves: Sequence[Staff], plan: Plan, beats: Sequence[float]) -> bytes:
    is_steady = np.array_equal(beats, steady_beats(plan))
    times = np.array(beats) if is_steady else np.round(beats, 6)
    first_line, bar_one, tempo_map = _lay_out(plan, times)
    lines = [_line(staff, tempo_map) for staff in staves]
    edges = section_edges(plan, bar_one)
    metas = [midi_export.tempo_event(tick, tempo) for tick, tempo in tempo_map.tempi.items()]
    metas += midi_export.key_events(parse_key(plan.key) if plan.key else None)
    metas += _form_events(plan, first_line, bar_one)
    memo = Memo(
        plan_to_text(plan),
        [] if is_steady else times.tolist(),
        bar_one,
        score_memo.class_counts(lines),
        score_memo.count_outside(lines, edges),
        score_memo.tempo_digest(metas),
        score_memo.key_digest(metas),
        score_memo.form_digest(metas),
        *score_memo.section_digests(lines, edges),
    )
    conductor = Track([*metas, score_memo.memo_event(memo)], [], edges[-1])
    return midi.write_tracks([conductor, *map(_track, lines, _channels(lines))])


def _lay_out(plan: Plan, beats: np.ndarray) -> tuple[int, int, TempoMap]:
    """The tick of the plan's first bar line in the file, that of bar 1, and the tempi.

    What comes before that line is a whole number of sixteenths, at a tempo of its own.
    """
    ticks = np.arange(len(beats)) * TICKS * signature_of(plan).quarters_per_beat  # from bar 1
    zero = float(interpolate(0.0, beats, ticks))
    lines = bar_lines(plan) * ticks[1]
    line = round(next(iter(lines[lines > zero - SHORTEST_LEAD_IN]), zero))
    sixteenths = max(1, round((line - zero) / SIXTEENTH))
    first_line = SIXTEENTH * sixteenths if line - zero >= SHORTEST_LEAD_IN else 0
    bar_one = first_line - line

    later = ticks[ticks > max(line, zero) + SHORTEST_LEAD_IN]
    anchors = np.concatenate([[line] if first_line else [], later, [max(ticks[-1], line) + TICKS]])
    seconds = np.append(0, interpolate(anchors, ticks, beats))
    starts = np.append(0, anchors + bar_one)
    paces = (np.diff(seconds) / np.diff(starts) * TICKS * 1e6).clip(1, SLOWEST)
    tempi, tempo = {}, -1
    for start, pace in zip(starts.tolist(), paces.tolist(), strict=False):
        if abs(pace - tempo) > 1:
            tempi[round(start)] = tempo = round(pace)
    return first_line, bar_one, TempoMap(tempi)


def _form_events(plan: Plan, first_line: int, bar_one: int) -> list[Meta]:
    """Of those before the file's start, the last of each kind still holds at tick 0."""
    signature = signature_of(plan)
    form, _ = midi_export.form_events([(each.name, each.bars) for each in plan.sections], signature)
    placed = {(max(0, tick + bar_one), kind): data for tick, kind, data in form}
    if first_line:
        signatures = {
            at: data for (at, kind), data in placed.items() if kind == midi.TIME_SIGNATURE
        }
        holding = signatures[max(tick for tick in signatures if tick <= first_line)]
        short = round(first_line % ticks_a_bar(signature))
        lead_in = {short: signature}
        if short:
            lead_in[0] = midi_export.short_bar(Fraction(short, 4 * TICKS), signature)
        for tick, each in lead_in.items():
            placed[tick, midi.TIME_SIGNATURE] = midi_export.signature_event(tick, each).data
        placed[first_line, midi.TIME_SIGNATURE] = holding
    return [Meta(tick, kind, data) for (tick, kind), data in sorted(placed.items())]


def _line(staff: Staff, tempo_map: TempoMap) -> Line:
    """Without what lies before second 0."""
    rows = note_rows(staff)
    rows = rows[rows[:, 0] + rows[:, 1] > 0]
    starts, ends = tempo_map.ticks_at([rows[:, 0], rows[:, 0] + rows[:, 1]]).round().clip(0)
    rows[:, 0], rows[:, 1] = starts, (ends - starts).clip(1)
    return Line(staff.instrument, staff.part, one_at_a_time(rows.astype(int)))


def _channels(lines: Sequence[Line]) -> list[tuple[int, int]]:
    """A port and a channel for each.

    Many players know only one port. So where its 15 channels are too few, staves of one program
    share a channel, and only a 16th program goes to the next port.
    """
    kinds = [INSTRUMENTS[line.instrument] for line in lines]
    programs = [kind.program for kind in kinds if not kind.is_kit]
    spare = len(_PITCHED_CHANNELS) - len(set(programs))
    slots: list[int] = []  # the program of each channel in use
    channels = []
    for kind in kinds:
        if kind.is_kit:
            channels.append((0, midi.DRUM_CHANNEL))
            continue
        if kind.program in slots and spare <= 0:
            slot = slots.index(kind.program)
        else:
            spare -= kind.program in slots
            slot = len(slots)
            slots.append(kind.program)
        port, index = divmod(slot, len(_PITCHED_CHANNELS))
        channels.append((port, _PITCHED_CHANNELS[index]))
    return channels


def _track(line: Line, place: tuple[int, int]) -> Track:
    """Its name tells instruments of one program apart, and is what a DAW is surest to keep."""
    port, channel = place
    name = f"{line.instrument} ({line.part})".encode()
    metas = [
        Meta(0, midi.TRACK_NAME, name),
        Meta(0, midi.INSTRUMENT_NAME, name),  # which stays when the track is renamed
        Meta(0, midi.PORT, bytes([port])),
    ]
    program = (0, midi.PROGRAM + channel, INSTRUMENTS[line.instrument].program, 0)
    return Track(metas, [program, *midi_export.note_messages(line.rows, channel)])
