"""Music from nothing: Algorithm 1."""

import math
from collections.abc import Callable, Iterator

import numpy as np
from torch import Tensor

from melody_hf.sampling.decoding import decode_passages
from melody_hf.sampling.sampler import play, seek
from melody_hf.sampling.state import Playhead, Session
from melody_hf.sampling.windows import Passage, join

SHORTEST_WINDOW = 50  # tokens; a shorter clip is cut from this, since the models never saw less


def play_clip(
    session: Session,
    playhead: Playhead,
    length: int,
    listener: Callable[[np.ndarray], object] | None = None,
) -> np.ndarray:
    """(B, channels, length), at the codec's rate."""
    passages = _passages(session, playhead, length)
    return decode_passages(session, passages, length, listener=listener)


def play_latents(session: Session, playhead: Playhead, length: int) -> Tensor:
    """What the codec decodes to `length` samples."""
    codec = session.models.codec
    latents = join(*_passages(session, playhead, length)).latents
    return codec.denormalize(latents)[..., : math.ceil(length / codec.hop_length)]


def _passages(session: Session, playhead: Playhead, length: int) -> Iterator[Passage]:
    seek(session, playhead, 0.0)
    count = math.ceil(length / session.models.codec.token_length)
    return play(session, playhead, max(SHORTEST_WINDOW, count))
