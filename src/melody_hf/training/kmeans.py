"""Mini-batch k-means (Sculley 2010): it holds one batch at a time."""

from collections.abc import Callable

import torch
from torch import Tensor

from melody_hf.models.codebook import nearest

MEMORY = 0.8  # of the counts, from batch to batch, so that early assignments fade
STARVED = 0.05  # of an even share


def fit_centres(
    next_batch: Callable[[], Tensor],
    count: int,
    batches: int,
    generator: torch.Generator,
    start: Tensor | None = None,
) -> Tensor:
    """(count, D) centres. One that wins too few vectors moves to a badly served one.

    From the centres of an earlier fit as `start`, most tokens keep their meaning.
    """
    vectors = next_batch().float()
    drawn = torch.randperm(len(vectors), generator=generator)[torch.arange(count) % len(vectors)]
    centres = vectors[drawn] if start is None else start.float().clone()
    counts = vectors.new_zeros(count)
    for index in range(batches):
        vectors = next_batch().float()
        winners = nearest(vectors, centres)
        residuals = vectors - centres[winners]
        counts = MEMORY * counts + torch.bincount(winners, minlength=count)
        sums = torch.zeros_like(centres).index_add_(0, winners, residuals)
        centres += sums / counts.clamp(min=1)[:, None]
        starved = (counts < STARVED * counts.mean()).nonzero()[: len(vectors), 0]
        if len(starved) and index < batches - 1:
            errors = residuals.square().sum(-1).cpu() + 1e-12
            centres[starved] = vectors[torch.multinomial(errors, len(starved), generator=generator)]
            counts[starved] = 1
    return centres
