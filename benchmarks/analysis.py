"""How well does `analyze` read a recording?

    python benchmarks/analysis.py FOLDER

It is scored on each recording that has a plan or a MIDI file of the same name, in one tempo.

  scale   the key has the right notes; `key` also needs the right tonic
  tempo   within 2% of the right tempo, or of its half or its double
  chords  the share of the time with the right root and third, where the plan has a major or a
          minor triad. A piece in which no beat is found scores nothing.
"""

import argparse
import warnings
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from harness import report

from melody_hf import MeLoDyPipeline, Plan
from melody_hf.music.chords import Chord
from melody_hf.music.keys import parse_key
from melody_hf.music.plan import chords_in_beats

SHORTEST = 10  # seconds


def triads(plan: Plan, times: np.ndarray) -> np.ndarray:
    """A number for each root and third, or -1 where there is no triad."""
    found = np.full(len(times), -1)
    beats = (times - plan.first_beat) * plan.bpm / 60
    for start, end, chord in chords_in_beats(plan):
        intervals = set(chord.intervals) if isinstance(chord, Chord) else set()
        if 7 in intervals and intervals & {3, 4}:
            found[(start <= beats) & (beats < end)] = 2 * chord.root + (4 in intervals)
    return found


def scores(true: Plan, found: Plan) -> Iterator[tuple[str, float]]:
    if true.key:
        scales = [plan.key and parse_key(plan.key).major_tonic for plan in (true, found)]
        yield "scale", scales[0] == scales[1]
        yield "key", true.key == found.key
    ratio = (found.bpm or 0) / true.bpm
    yield "tempo", any(abs(ratio * factor - 1) < 0.02 for factor in (0.5, 1, 2))
    times = np.arange(0, true.duration, 0.05)
    expected = triads(true, times)
    has_triad = expected >= 0
    if has_triad.mean() > 0.25:
        yield "chords", (triads(found, times) == expected)[has_triad].mean() if found.bpm else 0


def recordings_with_plans(folder: Path) -> Iterator[tuple[Path, Plan]]:
    for path in sorted(folder.iterdir()):
        beside = [path.with_suffix(suffix) for suffix in (".plan.toml", ".mid")]
        beside = [file for file in beside if file.is_file()]
        if beside and path.suffix in (".ogg", ".flac", ".wav", ".mp3"):
            with warnings.catch_warnings(record=True, action="always") as changes_of_tempo:
                plan = Plan.load(beside[0])
            if not changes_of_tempo and (plan.duration or 0) >= SHORTEST:
                yield path, plan


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    figures = defaultdict(list)
    for path, plan in recordings_with_plans(parser.parse_args().folder):
        for name, value in scores(plan, MeLoDyPipeline.analyze(path)):
            figures[name].append(value)
    for name, values in figures.items():
        report(name, f"{np.mean(values):.2f} of {len(values)}")


if __name__ == "__main__":
    main()
