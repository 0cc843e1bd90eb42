"""Music from nothing."""

import math
from collections.abc import Iterator

from torch import Tensor

from melody_hf.sampling.corrections.timbre import with_timbres
from melody_hf.sampling.sampler import Batch, Sampler
from melody_hf.sampling.session import Session
from melody_hf.sampling.windows import Passage

SHORTEST_WINDOW = 50  # tokens; a shorter clip is cut from this, since the models never saw less


def sample_clip(
    session: Session, batch: Batch, length: int, noise: Tensor | None
) -> Iterator[Passage]:
    """Passages that the codec decodes to at least `length` samples."""
    count = max(SHORTEST_WINDOW, math.ceil(length / session.models.codec.token_length))
    passages = Sampler(session).generate(batch, count, noise=noise)
    return with_timbres(passages, [row.timbre for row in batch], 0.0)
