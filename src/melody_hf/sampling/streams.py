"""Endless music that can be steered while it plays."""

from collections.abc import Callable, Iterator

import numpy as np
import soxr
import torch

from melody_hf.audio.channels import with_channels
from melody_hf.prompts.direction import Direction
from melody_hf.prompts.forms import Prompt
from melody_hf.sampling.decoding import fade_edges, open_decoder, to_samples
from melody_hf.sampling.sampler import play, seek
from melody_hf.sampling.state import Playhead, Session
from melody_hf.sampling.windows import join


class MusicStream(Iterator[np.ndarray]):
    """Endless music as (channels, N) arrays. Each chunk is made when it is asked for."""

    def __init__(
        self,
        session: Session,
        playhead: Playhead,
        encode: Callable[[Prompt], list[Direction]],
        chunk_tokens: int,
        sample_rate: int,
        channels: int,
    ) -> None:
        self.sample_rate, self.channels = sample_rate, channels
        self._session, self._playhead = session, playhead
        self._encode, self._chunk_tokens = encode, chunk_tokens
        self._steered: list[list[Direction]] = []
        self._decoder = open_decoder(session)
        self._resampler = None
        if (own_rate := session.models.codec.sample_rate) != sample_rate:
            self._resampler = soxr.ResampleStream(own_rate, sample_rate, channels, dtype="float32")
        seek(session, playhead, 0.0)

    @torch.no_grad()
    def steer(self, prompt: Prompt) -> None:
        """Play `prompt` from the next chunk on. A `Timeline` counts from there. Thread-safe."""
        self._steered.append(self._encode(prompt))

    @torch.no_grad()
    def __next__(self) -> np.ndarray:
        session, playhead = self._session, self._playhead
        now = playhead.seconds
        while self._steered:
            first, *later = self._steered.pop(0)
            playhead.coming = [first._replace(seconds=now)]
            playhead.coming += [cue._replace(seconds=now + cue.seconds) for cue in later]
        latents = join(*play(session, playhead, self._chunk_tokens)).latents
        decoded = self._decoder.push(session.models.codec.denormalize(latents))
        chunk = with_channels(to_samples(decoded[0]), self.channels)
        if self._resampler:
            chunk = self._resampler.resample_chunk(np.ascontiguousarray(chunk.T)).T.clip(-1, 1)
        return fade_edges(chunk, start=now == 0, end=False)
