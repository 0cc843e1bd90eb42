"""Endless music that can be steered while it plays."""

from collections.abc import Callable, Iterator

import numpy as np
import torch

from melody_hf.audio.rates import TOKEN_RATE
from melody_hf.kernels.threads import threads_for
from melody_hf.music.plan import next_bar_line
from melody_hf.planning.score import Score
from melody_hf.prompts.direction import Direction
from melody_hf.prompts.forms import Prompt
from melody_hf.sampling.decoding import fade_edges, open_decoder, to_samples
from melody_hf.sampling.output import OutputStream
from melody_hf.sampling.sampler import play, seek
from melody_hf.sampling.state import Playhead, Session
from melody_hf.sampling.windows import join

REMEMBERED_SECONDS = 12.0  # more than a window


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
        self._output = OutputStream(session.models, sample_rate, channels)
        if session.composer:
            playhead.scores = [Score([(0.0, session.composer.movement(playhead.direction, 0.0))])]
        seek(session, playhead, 0.0)
        self._unplanned: list[Direction] = []
        if session.composer:
            self._unplanned, playhead.coming = playhead.coming, []

    @torch.no_grad()
    def steer(self, prompt: Prompt) -> None:
        """Play `prompt` from the next chunk on, or with a plan from the bar line after that.

        A `Timeline` counts from there. Thread-safe.
        """
        self._steered.append(self._encode(prompt))

    @torch.no_grad()
    def __next__(self) -> np.ndarray:
        with threads_for(self._session.models.dpd, self._session.models.device):
            return self._next_chunk()

    def _next_chunk(self) -> np.ndarray:
        session, playhead = self._session, self._playhead
        now = playhead.seconds
        while self._steered:
            first, *later = self._steered.pop(0)
            playhead.coming = [first._replace(seconds=now)]
            playhead.coming += [cue._replace(seconds=now + cue.seconds) for cue in later]
            if session.composer:
                self._unplanned, playhead.coming = playhead.coming, []
        if session.composer:
            self._plan_until(now + self._chunk_tokens / TOKEN_RATE + 1)
        latents = join(*play(session, playhead, self._chunk_tokens)).latents
        decoded = self._decoder.push(session.models.codec.denormalize(latents))
        return fade_edges(self._output.push(to_samples(decoded)), start=now == 0, end=False)

    def _plan_until(self, seconds: float) -> None:
        """A new prompt waits for the next bar line."""
        composer, playhead = self._session.composer, self._playhead
        assert composer is not None and playhead.scores
        score = playhead.scores[0]
        score.forget_before(playhead.seconds - REMEMBERED_SECONDS)
        while True:
            start, cue = score.plan.duration or 0.0, None
            if self._unplanned and self._unplanned[0].seconds < min(start, seconds):
                cue = self._unplanned.pop(0)
                start = next_bar_line(score.tracks_at(cue.seconds).plan, cue.seconds)
                playhead.coming.append(cue._replace(seconds=start))
            elif start >= seconds:
                return
            score.add(start, composer.movement(cue, start))
