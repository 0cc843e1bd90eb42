"""From a request's rows to the directions that the sampler follows."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from melody_hf.analysis.harmony import analyze
from melody_hf.audio.channels import to_mono
from melody_hf.audio.rates import ANALYSIS_RATE
from melody_hf.audio.read import Audio
from melody_hf.checks import DEFAULT_SECONDS
from melody_hf.models.lm import SemanticLM
from melody_hf.models.semantic import SemanticTokenizer
from melody_hf.music.plan import Plan
from melody_hf.music.tracks import Tracks
from melody_hf.pipeline.request import Request, Row
from melody_hf.planning.composer import Composer
from melody_hf.planning.prediction import PlanningContext
from melody_hf.planning.score import Score
from melody_hf.prompts.direction import Direction, make_direction
from melody_hf.prompts.encoding import PromptEncoder
from melody_hf.prompts.featuring import embed_names
from melody_hf.prompts.forms import Prompt, as_cues
from melody_hf.prompts.tempo import split_tempo
from melody_hf.sampling.groove import Groove, hear_groove
from melody_hf.sampling.texture import hear_texture

EXCERPT = 24 * ANALYSIS_RATE  # of a reference clip, for its tempo, chords and groove


def _leaves_texture_open(row: Row, cue: int) -> bool:
    """Whether nothing says who plays what. A reference's texture would blur such constraints."""
    has_text = row.cues[cue][1] or row.negative
    has_embeds = row.embeds is not None or row.negative_embeds is not None
    has_notes = {"chords", "melody", "parts", "plan"}.intersection(row.constraints.named)
    return not (has_text or has_embeds or has_notes)


def _asks_for_nothing(row: Row, cue: int) -> bool:
    """But perhaps for an ending."""
    has_constraints = row.constraints.bpm or set(row.constraints.named) - {"ending"}
    return _leaves_texture_open(row, cue) and not has_constraints


class Director:
    """With `reads_tempo`, a tempo in a text goes to the beat clock and not to MuLan."""

    def __init__(
        self,
        request: Request,
        encoder: PromptEncoder,
        tokenizer: SemanticTokenizer,
        reads_tempo: bool,
    ) -> None:
        if any(row.constraints.bpm for row in request.rows) and not reads_tempo:
            raise ValueError(
                "This checkpoint has no beat clock, so it cannot follow bpm. Leave bpm out."
            )
        self.request, self.encoder, self.reads_tempo = request, encoder, reads_tempo
        self.tokenizer = tokenizer
        self.mono = None if request.reference is None else to_mono(request.reference)
        self.reference = None if self.mono is None else encoder.audio(self.mono)

    @cached_property
    def texture(self) -> Tensor | None:
        """The reference clip's, heard when the first row needs it."""
        return None if self.mono is None else hear_texture(self.tokenizer, self.mono)

    @cached_property
    def excerpt(self) -> tuple[np.ndarray, Plan]:
        """The middle of the reference clip, and its plan."""
        assert self.mono is not None
        first = max(0, len(self.mono) - EXCERPT) // 2
        mono = self.mono[first : first + EXCERPT]
        return mono, analyze(mono)

    @cached_property
    def groove(self) -> Groove | None:
        mono, plan = self.excerpt
        score = Score([(0.0, Tracks(plan))])
        return hear_groove(self.tokenizer, mono, len(mono) / ANALYSIS_RATE, score)

    def directions(self, rows: list[Row], context: Audio | None = None) -> list[Direction]:
        """One for each cue of `rows`, which change prompts at the same times.

        A reference clip counts as much as the text. `context` is the prompt of last resort.
        """
        fallback = self.reference
        lacks_prompt = any(not row.cues[0][1] and row.embeds is None for row in rows)
        if fallback is None and context is not None and lacks_prompt:
            fallback = self.encoder.audio(to_mono(context))
        negatives = torch.stack([self._negative(row) for row in rows])
        directions = []
        for index, (seconds, _) in enumerate(rows[0].cues):
            prompts, bpms, blends = [], [], []
            for row in rows:
                blend = row.cues[index][1]
                texts, tempo = split_tempo(blend) if self.reads_tempo else (blend, None)
                asked = self.encoder.blend(texts) if row.embeds is None else self._unit(row.embeds)
                sound = self.reference if blend or row.embeds is not None else fallback
                prompts.append(F.normalize(asked if sound is None else asked + sound, dim=0))
                bpms.append(row.constraints.bpm or tempo)
                blends.append(texts)
            mulan, names = self.encoder.mulan, [embed_names(each, self.encoder) for each in blends]
            embeds = torch.stack(prompts)
            direction = make_direction(mulan, seconds, embeds, negatives, bpms, blends, names)
            textures = [self.texture if _leaves_texture_open(row, index) else None for row in rows]
            has_one_recording = (self.reference is None) != (context is None)
            plays_on = [has_one_recording and _asks_for_nothing(row, index) for row in rows]
            directions.append(direction._replace(textures=textures, plays_on=plays_on))
        return directions

    def redirect(self, prompt: Prompt) -> list[Direction]:
        """For a stream's new prompt. The reference clip ends; a new tempo outranks `bpm`."""
        encoder = self.encoder.fresh()  # an endless stream must not remember every text
        negatives = self._negative(self.request.rows[0])[None]
        directions = []
        for seconds, blend in as_cues(prompt, has_audio=False):
            texts, tempo = split_tempo(blend) if self.reads_tempo else (blend, None)
            prompts = F.normalize(encoder.blend(texts), dim=0)[None]
            bpms = [tempo or self.request.rows[0].constraints.bpm]
            names = [embed_names(texts, encoder)]
            directions.append(
                make_direction(encoder.mulan, seconds, prompts, negatives, bpms, [texts], names)
            )
        return directions

    def arrange(self, lm: SemanticLM, loop: bool) -> list[float]:
        """Give each row its plan. Returns their lengths, which each row's `source` then indexes."""
        lengths: dict[float, int] = {}
        rows = []
        for row in self.request.rows:
            arrangement, seconds = None, row.seconds or DEFAULT_SECONDS
            if lm.config.plan_tracks:
                directions = self.directions([row])
                # A loop's tempo must be free to fit its length.
                like = self.excerpt[1] if directions[0].plays_on[0] and not loop else None
                arrangement = self.composer(row, lm).piece(directions, row.seconds, loop, like)
                seconds = arrangement.seconds
            source = lengths.setdefault(seconds, len(lengths))
            rows.append(replace(row, source=source, arrangement=arrangement))
        self.request = replace(self.request, rows=rows)
        return list(lengths)

    def composer(self, row: Row, lm: SemanticLM) -> Composer:
        """It draws nothing from the row's generator, so a saved plan plays as it first did."""
        unwanted, seed = " ".join(row.negative), row.generator.initial_seed()
        context = PlanningContext(self.encoder.planner, lm, self.encoder, seed, unwanted)
        return Composer(context, row.constraints)

    def _negative(self, row: Row) -> Tensor:
        given = row.negative_embeds
        return F.normalize(
            self.encoder.blend(row.negative, False) if given is None else self._unit(given), dim=0
        )

    def _unit(self, embeds: Tensor) -> Tensor:
        size = self.encoder.mulan.config.embedding_size
        if len(embeds) != size:
            raise ValueError(
                f"The embeddings are {len(embeds)} wide, and this checkpoint's are {size}. "
                "Make them with its own encode_prompt."
            )
        embeds = embeds.to(self.encoder.device, torch.float32)
        # Normalising again would change the last bits of what `encode_prompt` gave.
        return embeds if abs(float(embeds.norm()) - 1) < 1e-5 else F.normalize(embeds, dim=0)
