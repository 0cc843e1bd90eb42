"""How well does `analyze` hear? python benchmarks/analysis.py FOLDER [PREPARED]

It is scored on each recording in FOLDER that has a plan or a MIDI file of the same name beside it;
with PREPARED, only on that data set's held-out ones. FOLDER may also be the Bach10 data set (Duan
and Pardo), whose notes are aligned with its recordings and keep no one tempo.

  scale   the share of pieces whose key has the right notes; `key` also needs the right tonic
  tempo   the share within 2% of the right tempo, or of its half or its double
  metre   of those, the share with the right beats in a bar; four count for two
  chords  the share of the time with the right root and third, where the score has a third and a
          perfect fifth; a piece in which no beat is found scores nothing
  order   for those pieces: how alike the two sequences of chords are, by difflib's ratio
"""

import dataclasses
import difflib
import itertools
import sys
import warnings
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from melody_hf import MeLoDyPipeline, Plan, Section
from melody_hf.data import PreparedDataset
from melody_hf.data.plans import PLAN_SUFFIXES
from melody_hf.music.chords import QUALITIES, Chord, format_chords
from melody_hf.music.keys import estimate_key, parse_key
from melody_hf.music.notes import chords_of_notes, class_weights
from melody_hf.music.plan import chords_in_beats
from melody_hf.music.tunes import TuneNote

SHORTEST = 10  # seconds
FREE = 300  # the tempo of a plan that only keeps time


def triads(plan: Plan, times: np.ndarray) -> np.ndarray:
    """A number for each root and third, or -1."""
    found = np.full(len(times), -1)
    beats = (times - plan.first_beat) * (plan.bpm or 0) / 60
    for start, end, chord in chords_in_beats(plan):
        notes = set(QUALITIES[chord.quality]) if isinstance(chord, Chord) else set()
        if 7 in notes and notes & {3, 4}:
            found[(start <= beats) & (beats < end)] = 2 * chord.root + (4 in notes)
    return found


def scores(true: Plan, heard: Plan) -> Iterator[tuple[str, float]]:
    if true.key:
        scales = [plan.key and parse_key(plan.key).major_tonic for plan in (true, heard)]
        yield "scale", scales[0] == scales[1]
        yield "key", true.key == heard.key
    in_time = any(abs((heard.bpm or 0) * ratio / true.bpm - 1) < 0.02 for ratio in (0.5, 1, 2))
    yield "beat found", heard.bpm is not None
    if true.bpm != FREE:
        yield "tempo", in_time
    if in_time and true.bpm != FREE:
        yield "metre", heard.beats_per_bar == {2: 4}.get(true.beats_per_bar, true.beats_per_bar)
    times = np.arange(0, true.duration, 0.05)
    right = triads(true, times)
    if (right >= 0).mean() > 0.25:
        yield "chords", (triads(heard, times) == right)[right >= 0].mean() if heard.bpm else 0
    if heard.sections and not heard.bpm:
        lines = (
            right,
            triads(dataclasses.replace(heard, bpm=240), np.arange(heard.sections[0].bars)),
        )
        orders = ([chord for chord, _ in itertools.groupby(line[line >= 0])] for line in lines)
        yield "order", difflib.SequenceMatcher(None, *orders, autojunk=False).ratio()


def chorales(folder: Path) -> Iterator[tuple[Path, Plan]]:
    """Their plans have a chord for each fifth of a second."""
    for table in sorted(folder.glob("[0-9]*/*.txt")):
        onsets, _, pitches, voices = np.loadtxt(table).T
        notes = []
        for voice in np.unique(voices):
            starts = np.append(onsets[voices == voice], onsets.max() + 1000) / 200
            own = pitches[voices == voice].astype(int).tolist()
            notes += map(TuneNote, starts[:-1], np.diff(starts), own)
        bars = chords_of_notes(notes, int(onsets.max() / 200), 1)
        key = estimate_key(class_weights(notes)).name
        yield (
            table.with_suffix(".wav"),
            Plan(FREE, key, "1/4", [Section(None, len(bars), format_chords(bars))]),
        )


def pairs(folder: Path, prepared: str | None) -> Iterator[tuple[Path, Plan]]:
    yield from chorales(folder)
    paths = sorted(p for p in folder.iterdir() if p.suffix in (".ogg", ".flac", ".wav", ".mp3"))
    if prepared:
        data = PreparedDataset(prepared)
        held_out = {data.recording(clip) for clip in data.indices("validation")}
        paths = [path for path in paths if path.name in held_out]
    for path in paths:
        beside = [path.with_suffix(suffix) for suffix in PLAN_SUFFIXES]
        with warnings.catch_warnings(record=True, action="always") as drifts:
            plan = next((Plan.load(each) for each in beside if each.is_file()), None)
        if plan and not drifts and (plan.duration or 0) >= SHORTEST:
            yield path, plan


if __name__ == "__main__":
    figures = defaultdict(list)
    for path, plan in pairs(Path(sys.argv[1]), sys.argv[2] if len(sys.argv) > 2 else None):
        for name, value in scores(plan, MeLoDyPipeline.analyze(path)):
            figures[name].append(value)
    for name, values in figures.items():
        print(f"{name}: {np.mean(values):.2f} of {len(values)}")
