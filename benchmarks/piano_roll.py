"""A score as a picture."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgba

from melody_hf.music.chords import UNKNOWN
from melody_hf.music.instruments import INSTRUMENTS
from melody_hf.music.keys import parse_key
from melody_hf.music.plan import chords_in_beats, sections_in_beats
from melody_hf.music.score import Score
from melody_hf.music.score_beats import bar_lines
from melody_hf.music.staves import note_rows

COLOURS = [*colormaps["tab10"].colors, *colormaps["tab20b"].colors[::2]]
DRUM_NAMES = {36: "kick", 37: "rim", 38: "snare", 39: "clap", 42: "hat", 46: "open", 49: "crash"}
DRUM_NAMES |= {51: "ride", 54: "tamb.", 70: "shaker"}
DRUM_ROW = 2.5  # semitones of the picture's height
CHORD_NAMES = 45  # that fit across it


def draw_score(axes: Axes, score: Score, seconds: tuple[float, float] | None = None) -> None:
    """A colour for each staff, paler where it is soft, and drums below. `seconds` is a close-up."""
    start, end = seconds or (0, score.duration)
    staves = [
        (staff, note_rows(staff), INSTRUMENTS[staff.instrument].is_kit) for staff in score.staves
    ]
    pitches = [pitch for _, rows, is_kit in staves if not is_kit for pitch in rows[:, 2]] or [60]
    keys = sorted({int(key) for _, rows, is_kit in staves if is_kit for key in rows[:, 2]})
    low, high = int(min(pitches)) - 2, int(max(pitches)) + 2
    floor = low - DRUM_ROW * (len(keys) + 1)
    drum_rows = floor + DRUM_ROW * (1 + np.arange(len(keys)))

    for number, (staff, rows, is_kit) in enumerate(staves):
        colour, label = COLOURS[number % len(COLOURS)], f"{staff.instrument} ({staff.part})"
        if is_kit:
            rows[:, 1], rows[:, 2] = (
                (end - start) / 900,
                drum_rows[np.searchsorted(keys, rows[:, 2])],
            )
        half = 0.4 * DRUM_ROW if is_kit else 0.5
        boxes = [
            [(at, y - half), (at + length, y - half), (at + length, y + half), (at, y + half)]
            for at, length, y, _ in rows
        ]
        fills = [to_rgba(colour, 0.2 + 0.7 * velocity / 127) for velocity in rows[:, 3]]
        axes.add_collection(PolyCollection(boxes, fc=fills, ec=colour, lw=0.3, zorder=2))
        axes.plot([], [], color=colour, lw=4, label=label)

    octaves = range(low + -low % 12, high, 12)
    labels = [DRUM_NAMES.get(key, str(key)) for key in keys] + [f"C{c // 12 - 1}" for c in octaves]
    axes.set_yticks([*drum_rows, *octaves], labels)
    axes.hlines(octaves, start, end, color="0.92", lw=0.5, zorder=0)
    axes.axhline(low - 0.5, color="0.5", lw=0.5)
    axes.vlines(score.seconds_at(bar_lines(score.plan)), floor, high, color="0.8", lw=0.5, zorder=1)
    headroom = 0.14 * (high - floor)
    _draw_sections(axes, score, high + headroom)
    _draw_chords(axes, score, high, (end - start) / CHORD_NAMES)
    axes.set(xlim=(start, end), ylim=(floor, high + headroom))
    axes.tick_params(labelsize=6)
    if staves:
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize=7, frameon=False)


def _draw_sections(axes: Axes, score: Score, top: float) -> None:
    for beat, section in sections_in_beats(score.plan):
        at = float(score.seconds_at(beat))
        intensity = "" if section.intensity is None else f" {section.intensity:.1f}"
        axes.axvline(at, color="0.2", lw=0.8, zorder=3)
        name = f" {section.name or ''}{intensity}"
        axes.text(at, top, name, size=7, weight="bold", va="top", clip_on=True, parse_math=False)


def _draw_chords(axes: Axes, score: Score, height: float, room: float) -> None:
    """Each new one, where there is `room` seconds for it."""
    key = parse_key(score.plan.key) if score.plan.key else None
    last, last_at = None, -np.inf
    for beat, _, chord in chords_in_beats(score.plan):
        at = float(score.seconds_at(beat))
        if chord not in (last, UNKNOWN) and at - last_at >= room:
            name = chord if isinstance(chord, str) else chord.name(key)
            axes.text(at, height, name, size=6, va="bottom", clip_on=True)
            last, last_at = chord, at
