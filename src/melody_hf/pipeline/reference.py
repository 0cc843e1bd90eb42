"""What the pipeline takes from `reference_audio`."""

from functools import cached_property

from torch import Tensor

from melody_hf.analysis.harmony import analyze
from melody_hf.audio.channels import to_mono
from melody_hf.audio.read import Audio
from melody_hf.music.plan import Plan
from melody_hf.pipeline.request import Row
from melody_hf.sampling.session import Models
from melody_hf.sampling.timbre import middle, timbre_of


class Reference:
    def __init__(self, models: Models, audio: Audio) -> None:
        self._mono = to_mono(audio)
        self.embedding = models.encoder.audio(self._mono)
        self._timbre = timbre_of(models, self._mono)

    def timbre_for(self, row: Row) -> Tensor | None:
        return None if row.chooses_players else self._timbre

    @cached_property
    def plan(self) -> Plan:
        return analyze(middle(self._mono))
