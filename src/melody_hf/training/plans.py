"""The plans of the training clips, as the LM and DPD get them."""

import dataclasses
from collections import Counter

import numpy as np
import torch
from torch import Tensor

from melody_hf.data import PreparedDataset
from melody_hf.music.tracks import COLUMNS, MAX_INSTRUMENTS, TRACKS_SIZE, Tracks
from melody_hf.training.stage import Draw

# How often each track is hidden, so that any may be unknown when the model plays.
HIDDEN = dict.fromkeys(COLUMNS, 0.08) | {"tune": 0.15, "instruments": 0.12}
NO_NOTES, NO_PLAN = 0.04, 0.03
LATE_PLAN = 0.08  # only the window's later part has a tune and players, as in an edit
REMEMBERED = 20_000  # recordings
SURVEYED = 10_000  # for their instruments


class ClipPlans:
    """Parses each recording's plan once."""

    def __init__(self, data: PreparedDataset) -> None:
        self.data = data
        self._parsed: dict[str, Tracks | None] = {}

    def __reduce__(self) -> tuple[type, tuple[PreparedDataset]]:
        return type(self), (self.data,)

    def of(self, clip: int) -> tuple[Tracks | None, float]:
        """The tracks, and the time in them at which the clip starts."""
        name, start = self.data.recording(clip), self.data.start(clip)
        if name not in self._parsed:
            if len(self._parsed) >= REMEMBERED:
                self._parsed.clear()
            plan = self.data.plan(clip)
            if plan and plan.bpm:
                plan = dataclasses.replace(plan, first_beat=plan.first_beat + start)
            self._parsed[name] = Tracks(plan) if plan else None
        return self._parsed[name], start

    def instruments(self) -> list[str]:
        """The commonest, in alphabetical order."""
        firsts = {self.data.recording(clip): clip for clip in self.data.indices("train")[::-1]}
        clips = sorted(firsts.values())
        counts: Counter[str] = Counter()
        for clip in clips[:: 1 + len(clips) // SURVEYED]:
            if tracks := self.of(clip)[0]:
                parts = (section.parts or {} for section in tracks.plan.sections)
                counts.update(sorted({n for each in parts for ns in each.values() for n in ns}))
        return sorted(name for name, _ in counts.most_common(MAX_INSTRUMENTS))


def partly_hidden(draw: Draw, rows: np.ndarray | None, count: int, has_prompt: bool) -> Tensor:
    """(T, TRACKS_SIZE). Without the prompt, guidance also lacks the instruments or all tracks."""
    if rows is None or draw.chance(NO_PLAN if has_prompt else 0.5):
        return torch.zeros(count, TRACKS_SIZE)
    hidden = {name for name, share in HIDDEN.items() if draw.chance(share)}
    hidden |= {"chords", "tune", "key"} if draw.chance(NO_NOTES) else set()
    hidden |= set() if has_prompt else {"instruments"}
    for name in hidden:
        rows[:, COLUMNS[name]] = 0
    if draw.chance(LATE_PLAN):
        known_from = draw.rng.integers(count)
        for name in ("tune", "parts", "instruments", "form"):
            rows[:known_from, COLUMNS[name]] = 0
    return torch.from_numpy(rows)
