"""From the sampler's passages to samples, in the codec's own rate and channels."""

from collections.abc import Callable, Iterable
from contextlib import closing
from itertools import chain
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from melody_hf.audio.blocks import concatenate
from melody_hf.audio.loudness import soft_limit
from melody_hf.kernels.placement import shares_cores
from melody_hf.kernels.precision import fast_dtype
from melody_hf.models.codecs.stream import DecodingStream
from melody_hf.sampling.session import Session
from melody_hf.sampling.widening import WideningStream
from melody_hf.sampling.windows import Passage
from melody_hf.threads import map_beside

EASE_SECONDS = 0.3
EDGE_FADE = 120  # samples


class EncodedAudio(NamedTuple):
    """Music that exists already, as a passage and as sound."""

    passage: Passage
    samples: Tensor  # (B, channels, N)

    def part(self, start: int, stop: int) -> "EncodedAudio":
        """From token `start` to token `stop`."""
        hop = self.samples.shape[-1] // self.passage.length
        samples = self.samples[..., start * hop : stop * hop]
        return EncodedAudio(self.passage.part(start, stop), samples)


def open_decoder(session: Session, before: EncodedAudio | None = None) -> DecodingStream:
    codec = session.models.codec
    if before is None:
        passage = session.empty_passage()
        silence = passage.latents.new_zeros(len(passage.tokens), codec.channels, 0)
        before = EncodedAudio(passage, silence)
    latents = codec.denormalize(before.passage.latents)
    # With generators of its own, the decoder can run beside the sampler.
    seeds = [int(torch.randint(2**62, (), generator=g, device="cpu")) for g in session.generators]
    generators = [torch.Generator().manual_seed(seed) for seed in seeds]
    is_fast = session.models.precision == "auto" and not codec.has_phase  # samples need more bits
    dtype = fast_dtype(session.models.device) if is_fast else None
    return codec.decoding_stream(latents, before.samples, generators, dtype)


def decode_passages(
    session: Session,
    passages: Iterable[Passage],
    length: int,
    before: EncodedAudio | None = None,
    after: EncodedAudio | None = None,
    listener: Callable[[np.ndarray], object] | None = None,
    widens: bool = False,
) -> np.ndarray:
    """The first `length` samples (B, channels, N), in phase with the music before and after.

    Passages are decoded as they come, so memory does not grow with their number. `listener` gets
    each one's samples. If it `widens` them too, they are (B, 2, 2N).
    """
    codec = session.models.codec
    decoder = open_decoder(session, before)
    widening = WideningStream(session.models, len(session.generators)) if widens else None
    filled, ease = 0, round(EASE_SECONDS * codec.sample_rate / codec.hop_length)
    undecoded = length

    def decode(passage: Passage) -> list[np.ndarray]:
        nonlocal filled, undecoded
        is_first = undecoded == length
        undecoded -= passage.length * codec.token_length
        is_last = undecoded <= 0
        if filled == length:
            return []
        latents = passage.latents
        if not codec.has_phase:  # an offset would distort latents that carry phase
            if before and is_first:
                latents = _eased(latents, before.passage.latents, ease)
            if after and is_last:
                latents = _eased(latents.flip(-1), after.passage.latents.flip(-1), ease).flip(-1)
        latents = codec.denormalize(latents)
        if not is_last:
            samples = decoder.push(latents)
        elif after is None:
            samples = decoder.finish(latents)
        else:
            following = codec.denormalize(after.passage.latents[..., : codec.look_ahead])
            known = after.samples[..., : codec.look_ahead * codec.hop_length]
            samples = decoder.finish(torch.cat([latents, following], -1), known)
        part = to_samples(samples[..., : length - filled])
        filled += part.shape[-1]
        part = widening.push(part, is_last=filled == length) if widening else part
        if listener:
            listener(part)
        return [part]

    if not shares_cores(session.models.dpd, session.models.device):
        return concatenate(chain.from_iterable(map(decode, passages)))
    with closing(map_beside(decode, passages)) as parts:
        return concatenate(chain.from_iterable(parts))


def to_samples(decoded: Tensor) -> np.ndarray:
    """Finite, and never clipping."""
    if not decoded.isfinite().all():
        raise FloatingPointError(
            "The decoder produced non-finite audio. Load the model with dtype=torch.float32."
        )
    return soft_limit(decoded.cpu().numpy())


def fade_edges(audio: np.ndarray, start: bool = True, end: bool = True) -> np.ndarray:
    """In place: a clip that starts or stops in the middle of a wave would click."""
    length = min(EDGE_FADE, audio.shape[-1] // 2)
    ramp = np.linspace(0, 1, length, endpoint=False, dtype=np.float32)
    if start:
        audio[..., :length] *= ramp
    if end:
        audio[..., audio.shape[-1] - length :] *= ramp[::-1]
    return audio


def _eased(latents: Tensor, before: Tensor, frames: int) -> Tensor:
    """Remove the jump from `before` to `latents`, by an offset that fades over the first `frames`.

    Unlike a crossfade, an offset keeps their attacks.
    """
    length = latents.shape[-1]
    share = 1 - torch.arange(1, length + 1, device=latents.device) / min(length, frames)
    jump = (before[..., -2:] - latents[..., :2]).mean(-1, keepdim=True)
    return latents + share.clamp(min=0) * jump
