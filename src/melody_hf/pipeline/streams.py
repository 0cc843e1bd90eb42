"""Endless music that can be steered while it plays."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch

from melody_hf.audio.rates import TOKEN_RATE
from melody_hf.kernels.placement import threads_for
from melody_hf.models.plan_sequence import PlanSequence
from melody_hf.models.widener import WIDE_RATE
from melody_hf.music.plan import next_bar_line
from melody_hf.music.tracks import Tracks
from melody_hf.pipeline.formats import Format
from melody_hf.pipeline.pieces import composer_for
from melody_hf.pipeline.prompting import encode_cues
from melody_hf.pipeline.reference import Reference
from melody_hf.pipeline.request import Row
from melody_hf.pipeline.scoring import movement_with_score
from melody_hf.planning.beats import with_beats
from melody_hf.planning.constraints import Constraints
from melody_hf.prompts.embeddings import Cue, cues_from
from melody_hf.prompts.forms import Prompt, as_cues
from melody_hf.sampling.conditioning import Conditioning
from melody_hf.sampling.decoding import fade_edges, open_decoder, to_samples
from melody_hf.sampling.sampler import Sampler
from melody_hf.sampling.session import Session
from melody_hf.sampling.widening import FormatStream, WideningStream
from melody_hf.sampling.windows import join

REMEMBERED_SECONDS = 12.0  # more than a window


class MusicStream(Iterator[np.ndarray]):
    """Endless music as (channels, N) arrays. Each chunk is made when it is asked for."""

    def __init__(
        self,
        session: Session,
        row: Row,
        reference: Reference | None,
        chunk_seconds: float,
        form: Format,
    ) -> None:
        models = session.models
        self.sample_rate, self.channels = form
        self._session, self._row = session, row
        self._chunk_tokens = round(chunk_seconds * TOKEN_RATE)
        self._sampler, self._decoder = Sampler(session), open_decoder(session)
        self._widening = WideningStream(models, 1) if models.widener_for(*form) else None
        self._output = FormatStream(
            WIDE_RATE if self._widening else models.codec.sample_rate, *form
        )
        self._timbre = reference.timbre_for(row) if reference else None
        self._steered: list[list[Cue]] = []  # from any thread, until the next chunk

        cues = encode_cues(models.encoder, row, reference.embedding if reference else None)
        self._cues: list[Cue] = []  # the one that plays, and those planned to follow it
        self._unplanned = cues_from(cues, 0.0)
        self._composer = composer_for(models, row) if models.lm.config.plan_tracks else None
        self._plans = PlanSequence()
        self._unwritten: Iterator[tuple[float, Tracks]] = iter(())  # the latest movement's sections
        self._movement_start = self._written = 0.0  # seconds
        self._plan_until(1 / TOKEN_RATE)  # so that a request that cannot be planned fails now

    @torch.no_grad()
    def steer(self, prompt: Prompt) -> None:
        """Play `prompt` from the next chunk on, or with a plan from the bar line after that.

        A `Timeline` counts from there. The reference clip ends, and a tempo in the prompt outranks
        `bpm`. Thread-safe.
        """
        bpm, texts = self._row.constraints.bpm, as_cues(prompt, has_audio=False)
        row = replace(self._row, texts=texts, embeds=None, constraints=Constraints())
        encoder = self._session.models.encoder.fresh()  # or it would remember every text for ever
        cues = cues_from(encode_cues(encoder, row), 0.0)
        self._steered.append([Cue(at, replace(own, bpm=own.bpm or bpm)) for at, own, _ in cues])

    @torch.no_grad()
    def __next__(self) -> np.ndarray:
        models, now = self._session.models, self._sampler.seconds
        end = now + self._chunk_tokens / TOKEN_RATE
        with threads_for(models.dpd, models.device):
            playing = sum(cue.seconds < now for cue in self._cues[1:])
            self._cues = self._cues[playing:]
            while self._steered:
                steered = self._steered.pop(0)
                self._unplanned = [cue._replace(seconds=now + cue.seconds) for cue in steered]
                self._cues, self._timbre = self._cues[:1], None
            self._plan_until(end + 1)
            plans = self._plans if self._composer else None
            conditioning = Conditioning(self._cues, plans, timbre=self._timbre)
            latents = join(*self._sampler.generate([conditioning], self._chunk_tokens)).latents
            music = to_samples(self._decoder.push(models.codec.denormalize(latents)))
            music = self._widening.push(music) if self._widening else music
            return fade_edges(self._output.push(music), start=now == 0, end=False)

    def _plan_until(self, seconds: float) -> None:
        """With a plan, a new prompt waits for the next bar line."""
        if self._composer is None:
            beat = self._cues[-1].beat if self._cues else None
            lm = self._session.models.lm
            self._cues += with_beats(lm, self._unplanned, self._row.generator, beat)
            self._unplanned = []
            return
        self._plans = self._plans.since(self._sampler.seconds - REMEMBERED_SECONDS)
        while True:
            self._write_until(seconds)
            start, prompt = self._written, None
            if self._unplanned and self._unplanned[0].seconds <= min(start, seconds):
                due, prompt, _ = self._unplanned.pop(0)
                if self._cues:
                    start = next_bar_line(self._plans.since(due).entries[0][1].plan, due)
                self._cues.append(Cue(start, prompt))
            elif start >= seconds:
                return
            models, movement = self._session.models, self._composer.movement(prompt, start)
            self._unwritten = movement_with_score(models, self._row, movement, self._cues[-1])
            self._movement_start = self._written = start

    def _write_until(self, seconds: float) -> None:
        """Each section is written when it is due, so no chunk waits for a whole movement."""
        while self._written < seconds and (section := next(self._unwritten, None)):
            self._written, tracks = section
            self._plans = self._plans.then(self._movement_start, tracks)
