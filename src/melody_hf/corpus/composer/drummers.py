"""Takes by the drummers of the Groove MIDI Dataset, and how they place and weigh their notes."""

import csv
import dataclasses
import itertools
import random
from collections.abc import Sequence
from functools import cache
from pathlib import Path

import mido
import numpy as np

from melody_hf.corpus.sources.manifest import Library
from melody_hf.corpus.style import table
from melody_hf.corpus.theory import Note

# Medians over the data set's 4/4 beats of 20 s or more: the strength of the cymbal on each
# sixteenth of a beat, and the swing of the swung jazz takes at two tempi.
ACCENTS = (1.0, 0.69, 0.8, 0.72)
SWING_TEMPI, SWINGS = (120, 215), (0.66, 0.61)

EARLY = 0.125  # of a beat: a hit this far ahead of a bar line belongs to the new bar
# The pads of their electronic kit, by the names of tables/drums.toml.
PADS = {
    "kick": (36,),
    "snare": (38, 40),
    "rim": (37,),
    "high_tom": (48, 50),
    "tom": (45, 47),
    "floor": (43, 58),
    "hat": (42, 22),
    "open": (46, 26),
    "pedal": (44,),
    "crash": (49, 55, 57, 52),
    "ride": (51, 59, 53),
}


@dataclasses.dataclass(frozen=True)
class DrumRecording:
    notes: list[Note]  # in beats, as they were played
    bars: int
    swing: float  # where its off-beat eighths fall

    def excerpt(self, first_bar: int, beats: int) -> list[Note]:
        start = 4 * first_bar
        return [
            note._replace(start=note.start - start)
            for note in self.notes
            if start - EARLY <= note.start < start + beats - EARLY
        ]

    def play(self, beats: int, energy: float, rng: random.Random) -> list[Note]:
        """Up to eight bars in a row, repeated: the harder hit, the higher the `energy`."""
        span = 32 if self.bars > 8 else 16
        starts = range(0, self.bars - span // 4 + 1, 4)
        excerpts = [self.excerpt(bar, span) for bar in rng.sample(starts, min(4, len(starts)))]
        excerpts.sort(key=lambda notes: sum(note.velocity for note in notes))
        chosen = excerpts[round(energy * (len(excerpts) - 1))]
        return [
            note._replace(start=first + note.start)
            for first in range(0, beats, span)
            for note in chosen
            if first + note.start < beats - EARLY
        ]


@dataclasses.dataclass(frozen=True)
class Drummer:
    beat: DrumRecording
    fills: list[DrumRecording]


def find_drummer(
    library: Library, styles: Sequence[str], bpm: float, swing: float, rng: random.Random
) -> Drummer | None:
    """One who played one of `styles` near this tempo and with about this swing, if any did."""
    index = library.find("groove", "info.csv")
    listed = _rows(index[0]) if index else []
    rows = [row for row in listed if row["style"].startswith(tuple(styles))]
    rows = [row for row in rows if 0.75 < int(row["bpm"]) / bpm < 1.33]

    def takes(kind: str) -> list[DrumRecording]:
        of_kind = [row for row in rows if row["beat_type"] == kind]
        drawn = rng.sample(of_kind, min(6, len(of_kind)))
        return [_read_recording(index[0].parent / row["midi_filename"]) for row in drawn]

    beats = [take for take in takes("beat") if take.bars >= 4 and abs(take.swing - swing) < 0.07]
    if not beats:
        return None
    fills = [take for take in takes("fill") if abs(take.swing - beats[0].swing) < 0.07]
    return Drummer(beats[0], [take for take in fills if len(take.excerpt(0, 4)) > 5])


@cache
def _rows(index: Path) -> list[dict[str, str]]:
    with index.open(encoding="utf-8", newline="") as file:
        rows = [row for row in csv.DictReader(file) if row["time_signature"] == "4-4"]
    return [row for row in rows if (index.parent / row["midi_filename"]).is_file()]


@cache
def _read_recording(path: Path) -> DrumRecording:
    file, keys = mido.MidiFile(path), table("drums")["keys"]
    key_of_pad = {pad: keys[name] for name, pads in PADS.items() for pad in pads}
    track = mido.merge_tracks(file.tracks, skip_checks=True)
    notes = [
        Note(tick / file.ticks_per_beat, 0.25, key_of_pad[hit.note], hit.velocity / 127)
        for tick, hit in zip(itertools.accumulate(m.time for m in track), track, strict=True)
        if hit.type == "note_on" and hit.velocity and hit.note in key_of_pad
    ]
    starts = np.array([note.start for note in notes])
    phases = (starts + EARLY) % 1 - EARLY
    # A drummer who is steadily ahead of the click is moved onto it, as the band would follow.
    lead = float(np.median(phases[phases < EARLY])) if (phases < EARLY).any() else 0.0
    off_beats = (phases - lead)[(phases - lead > 0.4) & (phases - lead < 0.71)]
    swing = float(np.median(off_beats)) if len(off_beats) else 0.5
    notes = [note._replace(start=note.start - lead) for note in notes]
    return DrumRecording(notes, int((starts.max(initial=0) + 0.6) // 4), max(0.5, swing))
