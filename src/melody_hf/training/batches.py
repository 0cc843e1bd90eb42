"""Which examples make up each step, as a pure function of the seed."""

import functools
import math
import pickle

import numpy as np
import torch

from melody_hf.training.stage import Batch, Draw, Stage, collate
from melody_hf.training.workers import pickle_for_workers

PILE = 1 << 21  # clips, the most that are shuffled at once


@functools.lru_cache(maxsize=8)
def _shuffled(seed: int, round_number: int, count: int) -> np.ndarray:
    return np.random.default_rng([seed, 0, round_number]).permutation(count)


def shuffled_at(position: int, seed: int, count: int) -> int:
    """Which of `count` clips is at `position` of endless shuffled epochs.

    A large set is dealt into piles like cards, so that each pile samples all of it. An epoch goes
    through them one by one, and holds only one's order in memory.
    """
    epoch, index = divmod(position, count)
    piles = math.ceil(count / PILE)
    for pile in _shuffled(seed, epoch, piles).tolist():
        clips = range(pile, count, piles)
        if index < len(clips):
            break
        index -= len(clips)
    return clips[_shuffled(seed, epoch * piles + pile, len(clips))[index]]


class Batches(torch.utils.data.Dataset[list[Batch]]):
    """Item n is this process's share of step n: a batch for each round of accumulation.

    The clips run through in shuffled epochs that ignore the edges of batches, so fewer clips than a
    batch will do. A process reads only the clips of its own places in each batch.
    """

    def __init__(
        self,
        stage: Stage,
        clips: np.ndarray,
        seed: int,
        size: int,
        rounds: int = 1,
        rank: int = 0,
        processes: int = 1,
    ) -> None:
        self.stage, self.clips, self.seed = stage, clips, seed
        self.total = size * rounds * processes
        self.places = np.arange(self.total).reshape(rounds, processes, size)[:, rank].tolist()

    def __getstate__(self) -> bytes:
        return pickle_for_workers(vars(self))

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(pickle.loads(state))

    def __getitem__(self, step: int) -> list[Batch]:
        return [collate([self._example(step, place) for place in places]) for places in self.places]

    def held_out(self, index: int) -> Batch:
        """Item `index` as made at step 0: a stage may vary its examples as training goes on."""
        return collate([self._example(0, index * self.total + place) for place in self.places[0]])

    def _example(self, step: int, place: int) -> Batch:
        clip = int(self.clips[shuffled_at(step * self.total + place, self.seed, len(self.clips))])
        rng = np.random.default_rng([self.seed, 1, step, place])
        return self.stage.example(Draw(clip, step, rng))
