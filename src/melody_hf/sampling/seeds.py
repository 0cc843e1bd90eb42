"""A random generator for each output."""

import multiprocessing
import os
import secrets
from collections.abc import Sequence

import torch

Generators = torch.Generator | Sequence[torch.Generator] | None
SEEDS = 2**31


class Replay(torch.Generator):
    """Stands for the generator that an earlier output had, wherever it was in its batch."""

    stream: int

    @classmethod
    def of(cls, seed: int, stream: int) -> "Replay":
        replay = cls()
        replay.manual_seed(seed)
        replay.stream = stream
        return replay


class _Fork:
    """A forked process starts with its parent's generator, so all workers would draw one seed."""

    def __init__(self) -> None:
        self.inherited: torch.Tensor | None = None  # the state, until this process seeds itself
        self.seed = 0

    def note(self) -> None:
        self.inherited, self.seed = torch.get_rng_state(), torch.initial_seed()

    def shares_its_generator(self) -> bool:
        if self.inherited is not None:
            state, seed = torch.get_rng_state(), torch.initial_seed()
            is_newly_seeded = state.equal(torch.Generator().manual_seed(seed).get_state())
            if seed != self.seed or (is_newly_seeded and not state.equal(self.inherited)):
                self.inherited = None
        return self.inherited is not None


_fork = _Fork()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_fork.note)
if multiprocessing.parent_process() and torch.initial_seed() >= 2**63 // 1024:
    _fork.note()  # imported after the fork, with a seed that torch chose and the user did not


def row_generators(generator: Generators, rows: int) -> tuple[list[torch.Generator], list[int]]:
    """A CPU generator for each output, and the seed to record for it.

    An output's draws then depend on neither its batch nor the device.
    """
    if generator is None:
        generator = [torch.Generator().manual_seed(seed) for seed in _fresh_seeds(rows)]
    sources = list(generator) if isinstance(generator, Sequence) else [generator] * rows
    if len(sources) != rows or not all(isinstance(source, torch.Generator) for source in sources):
        raise ValueError(
            f"generator must be one torch.Generator or a list of {rows}, one for each output. "
            "To use a seed, pass torch.Generator().manual_seed(seed)."
        )
    drawn = [
        g.stream
        if isinstance(g, Replay)
        else int(torch.randint(2**62, (), generator=g, device=g.device))
        for g in sources
    ]
    generators = [torch.Generator().manual_seed(seed) for seed in drawn]
    return generators, [source.initial_seed() for source in sources]


def _fresh_seeds(count: int) -> list[int]:
    """From torch's own generator where it is this process's, so that `torch.manual_seed` counts."""
    if _fork.shares_its_generator():
        return [secrets.randbelow(SEEDS) for _ in range(count)]
    return torch.randint(SEEDS, (count,), device="cpu").tolist()
