"""The plans and scores of the training clips, as the LM and DPD get them."""

import dataclasses

import numpy as np
import torch
from torch import Tensor

from melody_hf.analysis.harmony import plan_on_beat
from melody_hf.data import PreparedDataset
from melody_hf.music.plan import PARTS, Plan
from melody_hf.music.score import Score
from melody_hf.music.tracks import COLUMNS, MAX_INSTRUMENTS, PITCH_TRACKS, TRACKS_SIZE, Tracks
from melody_hf.training.stage import Draw

# How often each track is hidden, so that any may be unknown when the model plays.
HIDDEN = dict.fromkeys(COLUMNS, 0.08) | {"tune": 0.15, "instruments": 0.12}
NO_PITCHES, NO_PLAN = 0.04, 0.03
LATE_PLAN = 0.08  # only the window's later part has a tune and players, as in an edit
# The same for a score's notes: all of them, some parts, and those after a moment, as past a gap.
NO_SCORE, SOME_PARTS, EARLY_SCORE = 0.1, 0.15, 0.04
NO_NAMES = 0.03  # of its instruments, as for one that the model lacks
REMEMBERED = 20_000  # recordings


class ClipPlans:
    """Parses each recording's plan once. With `estimates`, a clip without one is analysed."""

    def __init__(self, data: PreparedDataset, estimates: bool = False) -> None:
        self.data, self.estimates = data, estimates
        self._known: dict[int, Tracks | None] = {}

    def __reduce__(self) -> tuple[type, tuple[PreparedDataset, bool]]:
        return type(self), (self.data, self.estimates)

    def of(self, clip: int) -> tuple[Tracks | None, float]:
        """The tracks, and the time in them at which the clip starts."""
        if len(self._known) >= REMEMBERED:
            self._known.clear()
        # Always from the same clip, so that no rounding depends on which one was drawn first.
        known_by = self.data.first_clip(clip) if self.data.has_plan(clip) else clip
        if known_by not in self._known:
            self._known[known_by] = self._parsed(known_by) or self._estimated(known_by)
        return self._known[known_by], self.data.start(clip)

    def _estimated(self, clip: int) -> Tracks | None:
        if not self.estimates:
            return None
        plan = plan_on_beat(self.data.audio(clip), self.data.beat(clip))
        return Tracks(_from_recordings_start(plan, self.data.start(clip)))

    def _parsed(self, clip: int) -> Tracks | None:
        """With the score's beats, but not its notes, which are too many to keep."""
        if not (plan := self.data.plan(clip)):
            return None
        plan, stored = (
            _from_recordings_start(plan, self.data.start(clip)),
            self.data.stored_score(clip),
        )
        if stored and stored.beats:
            return Tracks.of_score(Score((), plan, stored.beats), known_parts=())
        return Tracks(plan)

    def instruments(self) -> list[str]:
        """The commonest of the plans and scores, in alphabetical order."""
        return sorted(self.data.instruments()[:MAX_INSTRUMENTS])


def _from_recordings_start(plan: Plan, start: float) -> Plan:
    return dataclasses.replace(plan, first_beat=plan.first_beat + start)


def partly_hidden(
    draw: Draw, rows: np.ndarray | None, count: int, has_prompt: bool
) -> tuple[Tensor, int]:
    """(T, TRACKS_SIZE), and how many tokens at the start may have no notes.

    Guidance's second pass lacks the prompt and the plan.
    """
    if rows is None:
        return torch.zeros(count, TRACKS_SIZE), 0
    if draw.chance(NO_PLAN if has_prompt else 0.5):
        return torch.zeros(count, TRACKS_SIZE), count
    hidden = {name for name, share in HIDDEN.items() if draw.chance(share)}
    hidden |= set(PITCH_TRACKS) if draw.chance(NO_PITCHES) else set()
    hidden |= set() if has_prompt else {"instruments"}
    for name in hidden:
        rows[:, COLUMNS[name]] = 0
    known_from = int(draw.rng.integers(count)) if draw.chance(LATE_PLAN) else 0
    for name in ("tune", "parts", "instruments", "form"):
        rows[:known_from, COLUMNS[name]] = 0
    return torch.from_numpy(rows), known_from


def known_parts(draw: Draw, real: Tensor, known_from: int, has_prompt: bool) -> Tensor:
    """(T, parts): where a score's notes are shown, among the `real` (T,) tokens.

    None are in a window with no prompt, to which they would give its instruments away.
    """
    known = real[:, None].repeat(1, len(PARTS))
    known[:known_from] = False
    if not has_prompt or draw.chance(NO_SCORE):
        known[:] = False
    if draw.chance(SOME_PARTS):
        known[:, draw.rng.permutation(len(PARTS))[: draw.rng.integers(1, len(PARTS))]] = False
    if draw.chance(EARLY_SCORE):
        known[int(draw.rng.integers(len(real))) :] = False
    return known
