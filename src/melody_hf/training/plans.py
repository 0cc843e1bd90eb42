"""The plans of the training clips, as the LM and DPD get them."""

import dataclasses
from collections import Counter

import numpy as np
import torch
from torch import Tensor

from melody_hf.analysis.harmony import plan_on_beat
from melody_hf.data import PreparedDataset
from melody_hf.music.plan import Plan
from melody_hf.music.tracks import COLUMNS, MAX_INSTRUMENTS, PITCH_TRACKS, TRACKS_SIZE, Tracks
from melody_hf.training.stage import Draw

# How often each track is hidden, so that any may be unknown when the model plays.
HIDDEN = dict.fromkeys(COLUMNS, 0.08) | {"tune": 0.15, "instruments": 0.12}
NO_NOTES, NO_PLAN = 0.04, 0.03
LATE_PLAN = 0.08  # only the window's later part has a tune and players, as in an edit
REMEMBERED = 20_000  # recordings
SURVEYED = 10_000  # for their instruments


class ClipPlans:
    """Parses each recording's plan once. With `estimates`, a clip without one is analysed."""

    def __init__(self, data: PreparedDataset, estimates: bool = False) -> None:
        self.data, self.estimates = data, estimates
        self._known: dict[str | int, Tracks | None] = {}

    def __reduce__(self) -> tuple[type, tuple[PreparedDataset, bool]]:
        return type(self), (self.data, self.estimates)

    def of(self, clip: int) -> tuple[Tracks | None, float]:
        """The tracks, and the time in them at which the clip starts."""
        if len(self._known) >= REMEMBERED:
            self._known.clear()
        tracks, start = self._given(clip), self.data.start(clip)
        if tracks is None and self.estimates:
            if clip not in self._known:
                plan = plan_on_beat(self.data.audio(clip), self.data.beat(clip))
                self._known[clip] = _from_recordings_start(plan, start)
            tracks = self._known[clip]
        return tracks, start

    def _given(self, clip: int) -> Tracks | None:
        name = self.data.recording(clip)
        if name not in self._known:
            plan = self.data.plan(clip)
            self._known[name] = (
                _from_recordings_start(plan, self.data.start(clip)) if plan else None
            )
        return self._known[name]

    def instruments(self) -> list[str]:
        """The commonest, in alphabetical order."""
        firsts = {self.data.recording(clip): clip for clip in self.data.indices("train")[::-1]}
        clips = sorted(firsts.values())
        counts: Counter[str] = Counter()
        for clip in clips[:: 1 + len(clips) // SURVEYED]:
            if tracks := self._given(clip):
                parts = (section.parts or {} for section in tracks.plan.sections)
                counts.update(sorted({n for each in parts for ns in each.values() for n in ns}))
        return sorted(name for name, _ in counts.most_common(MAX_INSTRUMENTS))


def _from_recordings_start(plan: Plan, start: float) -> Tracks:
    return Tracks(dataclasses.replace(plan, first_beat=plan.first_beat + start))


def partly_hidden(draw: Draw, rows: np.ndarray | None, count: int, has_prompt: bool) -> Tensor:
    """(T, TRACKS_SIZE). Guidance's second pass lacks the prompt and the plan."""
    if rows is None or draw.chance(NO_PLAN if has_prompt else 0.5):
        return torch.zeros(count, TRACKS_SIZE)
    hidden = {name for name, share in HIDDEN.items() if draw.chance(share)}
    hidden |= set(PITCH_TRACKS) if draw.chance(NO_NOTES) else set()
    hidden |= set() if has_prompt else {"instruments"}
    for name in hidden:
        rows[:, COLUMNS[name]] = 0
    if draw.chance(LATE_PLAN):
        known_from = draw.rng.integers(count)
        for name in ("tune", "parts", "instruments", "form"):
            rows[:known_from, COLUMNS[name]] = 0
    return torch.from_numpy(rows)
