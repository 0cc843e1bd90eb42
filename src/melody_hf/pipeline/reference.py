"""What the pipeline takes from `reference_audio`."""

from functools import cached_property

from torch import Tensor

from melody_hf.analysis.harmony import analyze
from melody_hf.audio.channels import to_mono
from melody_hf.audio.rates import ANALYSIS_RATE
from melody_hf.audio.read import Audio
from melody_hf.models.plan_sequence import PlanSequence
from melody_hf.music.plan import Plan
from melody_hf.music.tracks import Tracks
from melody_hf.pipeline.request import Row
from melody_hf.sampling.corrections.groove import Groove, groove_of
from melody_hf.sampling.corrections.texture import texture_of
from melody_hf.sampling.corrections.timbre import timbre_latents
from melody_hf.sampling.session import Models

EXCERPT = 24 * ANALYSIS_RATE  # from the middle, for the plan, the groove and the timbre


class Reference:
    """Each trait is worked out once, when the first row needs it."""

    def __init__(self, models: Models, audio: Audio) -> None:
        self._models, self._mono = models, to_mono(audio)
        first = max(0, len(self._mono) - EXCERPT) // 2
        self._excerpt = self._mono[first : first + EXCERPT]
        self.embedding = models.encoder.audio(self._mono)

    def texture_for(self, row: Row) -> Tensor | None:
        return self._texture if row.leaves_texture_open else None

    @cached_property
    def _texture(self) -> Tensor | None:
        return texture_of(self._models.semantic_tokenizer, self._mono)

    @cached_property
    def plan(self) -> Plan:
        return analyze(self._excerpt)

    @cached_property
    def groove(self) -> Groove | None:
        plans, end = PlanSequence([(0.0, Tracks(self.plan))]), len(self._excerpt) / ANALYSIS_RATE
        return groove_of(self._models.semantic_tokenizer, self._excerpt, end, plans)

    @cached_property
    def latents(self) -> Tensor | None:
        return timbre_latents(self._models.codec, self._excerpt, self._models.device)
