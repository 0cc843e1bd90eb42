"""A new piece or loop: its plan, its conditions, and its samples."""

import itertools
import math
from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from melody_hf.audio.blocks import blocks, concatenate, overwrite
from melody_hf.audio.channels import with_channels
from melody_hf.audio.loudness import soft_limit
from melody_hf.audio.read import Audio
from melody_hf.checks import DEFAULT_SECONDS, Region, check_duration
from melody_hf.models.codecs import Codec
from melody_hf.models.widener import WIDE_RATE
from melody_hf.music.plan import Plan
from melody_hf.music.tracks import Tracks
from melody_hf.notices import warn
from melody_hf.pipeline.formats import Format, converted, samples_in
from melody_hf.pipeline.given_score import play_score
from melody_hf.pipeline.patching import Kept, patched
from melody_hf.pipeline.reference import Reference
from melody_hf.pipeline.request import Row
from melody_hf.pipeline.results import Result
from melody_hf.pipeline.scoring import band_of
from melody_hf.planning.beats import loop_beat, with_beats
from melody_hf.planning.composer import Arrangement, Composer
from melody_hf.planning.prediction import PlanningContext
from melody_hf.prompts.embeddings import Cue, cues_from
from melody_hf.prompts.forms import warn_of_idle_cues
from melody_hf.sampling.conditioning import Conditioning
from melody_hf.sampling.decoding import decode_passages, fade_edges
from melody_hf.sampling.loops import sample_loop
from melody_hf.sampling.matching import match_level
from melody_hf.sampling.sampler import Sampler
from melody_hf.sampling.session import Models, Session
from melody_hf.sampling.widening import FormatStream
from melody_hf.sampling.windows import Passage, join

RELEASE_SECONDS, ATTACK_SECONDS = 0.15, 0.02
STOP_SECONDS = 0.16  # more than the tracks look ahead
SHORTEST_WINDOW = 50  # tokens; a shorter clip is cut from this, since the models never saw less

AudioCallback = Callable[[np.ndarray], object]


class PlannedPiece(NamedTuple):
    """An output that is ready to be sampled."""

    row: Row
    plan: Plan | None
    conditioning: Conditioning
    new_seconds: float
    # Of the take that it revises.
    kept: Kept | None = None
    level: float | None = None  # an RMS

    @property
    def tracks(self) -> Tracks | None:
        """Of its plan or its score."""
        return self.conditioning.plans.entries[0][1] if self.conditioning.plans else None

    @property
    def intro_seconds(self) -> float | None:
        """None unless it is a loop."""
        plans = self.conditioning.plans
        return (plans.intro_seconds if plans else 0.0) if self.row.loop else None

    @property
    def batch_key(self) -> Hashable:
        if self.kept:
            return self.row.index
        cue_times = tuple(cue.seconds for cue in self.conditioning.cues)
        times = self.new_seconds, self.intro_seconds, cue_times, tuple(self.conditioning.stops)
        return times, self.conditioning.is_scored


def composer_for(models: Models, row: Row) -> Composer:
    """It draws nothing from the row's generator, so a saved plan plays as it first did."""
    encoder, seed = models.encoder, row.generator.initial_seed()
    context = PlanningContext(encoder.planner, models.lm, encoder, seed, "; ".join(row.negative))
    return Composer(context, row.constraints)


def plan_piece(
    models: Models, row: Row, cues: list[Cue], reference: Reference | None
) -> Arrangement:
    cues = cues_from(cues, 0.0)
    if score := row.constraints.score:
        return play_score(row, score, cues, models.lm.config.instruments or [])
    if models.lm.config.plan_tracks:
        # A loop's tempo must be free to fit its length.
        like = reference.plan if reference and row.asks_for_nothing and not row.loop else None
        return composer_for(models, row).piece(cues, row.seconds, row.loop, like)
    if row.facts.length_notice and not row.seconds:
        warn(row.facts.length_notice)
    seconds = row.seconds or row.facts.seconds or DEFAULT_SECONDS
    check_duration("The length in the prompt", seconds, row.loop)
    if not row.loop:
        return Arrangement(with_beats(models.lm, cues, row.generator), seconds)
    beat, seconds = loop_beat(models.lm, cues[0], row.generator, seconds)
    return Arrangement([cue._replace(beat=beat) for cue in cues], seconds)


def condition_piece(
    row: Row, arrangement: Arrangement, reference: Reference | None
) -> PlannedPiece:
    cues, seconds, plan, plans = arrangement
    warn_of_idle_cues(row.texts, 0, seconds)
    timbre = reference.timbre_for(row) if reference else None
    if plan is None or plans is None:
        return PlannedPiece(row, None, Conditioning(cues, timbre=timbre), seconds)
    if row.loop:
        check_duration("The loop after the intro", seconds - plans.intro_seconds, loop=True)
    # Windows end just before each section, so that a change in one leaves the earlier ones.
    starts = [plans.entries[0][1].played_at(section.start or 0) for section in plan.sections[1:]]
    stops = [start - STOP_SECONDS for start in starts]
    return PlannedPiece(row, plan, Conditioning(cues, plans, stops, timbre), seconds)


def render_pieces(
    session: Session,
    pieces: list[PlannedPiece],
    form: Format,
    noise: Tensor | None,
    on_audio: AudioCallback | None,
) -> list[Result]:
    """Of one batch. `noise` has a row for every output of the call."""
    models, seconds = session.models, pieces[0].new_seconds
    kept, intro = pieces[0].kept, pieces[0].intro_seconds
    if kept or pieces[0].row.loop:
        batch = [piece.conditioning for piece in pieces]
        if kept:
            music = patched(session, batch[0], kept, form, seconds, intro)
        else:
            music = with_channels(sample_loop(session, batch, seconds, *form), form.channels)
        if on_audio:
            on_audio(music[0].copy())
    else:
        length, is_wide = samples_in(seconds, models.codec.sample_rate), models.widener_for(*form)
        rate = WIDE_RATE if is_wide else models.codec.sample_rate
        passages = _sample(session, pieces, length, noise)
        early = FormatStream(rate, *form) if on_audio else None
        listener = (lambda part: on_audio(early.push(part))) if on_audio and early else None
        music = decode_passages(session, passages, length, listener=listener, widens=bool(is_wide))
        music = fade_edges(converted(music, rate, form, samples_in(seconds, form.sample_rate)))
    results = []
    for piece, audio in zip(pieces, music, strict=True):
        for rest in _rests(piece.tracks) if piece.tracks else ():
            _mute(audio, form.sample_rate, rest)
        if piece.level:
            levelled = match_level(audio[None], piece.level, 0, 0)[0]
            overwrite(audio, concatenate(map(soft_limit, blocks(levelled))))
        results.append(_result(piece, audio, form.sample_rate, Audio(audio, form.sample_rate)))
    return results


def render_latents(
    session: Session, pieces: list[PlannedPiece], noise: Tensor | None
) -> list[Result]:
    """What the codec decodes to the pieces of one batch."""
    codec = session.models.codec
    length = samples_in(pieces[0].new_seconds, codec.sample_rate)
    latents = codec.denormalize(join(*_sample(session, pieces, length, noise)).latents)
    frames = math.ceil(length / codec.hop_length)
    rows = zip(pieces, latents[..., :frames].cpu().numpy(), strict=True)
    return [_result(piece, own, codec.sample_rate, None) for piece, own in rows]


def check_noise(latents: Tensor, pieces: list[PlannedPiece], codec: Codec) -> None:
    for seconds in {piece.new_seconds for piece in pieces}:
        frames = math.ceil(samples_in(seconds, codec.sample_rate) / codec.hop_length)
        shape = (len(pieces), codec.config.latent_channels, frames)
        is_shaped = isinstance(latents, Tensor) and latents.shape == shape
        if not (is_shaped and latents.isfinite().all()):
            raise ValueError(
                f"latents must be a finite tensor shaped {shape}: the outputs, the codec's "
                f"channels, and the frames of {seconds:g} s. Make one with torch.randn{shape}."
            )


def _sample(
    session: Session, pieces: list[PlannedPiece], length: int, noise: Tensor | None
) -> Iterator[Passage]:
    """Passages that the codec decodes to at least `length` samples."""
    models, batch = session.models, [piece.conditioning for piece in pieces]
    count = max(SHORTEST_WINDOW, math.ceil(length / models.codec.token_length))
    if noise is not None:
        noise = noise.cpu()[[piece.row.index for piece in pieces]].to(models.device, torch.float32)
    return Sampler(session).generate(batch, count, noise=noise)


def _result(piece: PlannedPiece, audio: np.ndarray, rate: int, new_music: Audio | None) -> Result:
    plans, intro = piece.conditioning.plans, piece.intro_seconds
    cue = [cue for cue in piece.conditioning.cues if cue.seconds < piece.new_seconds][-1]
    bpm, band = cue.beat.bpm if cue.beat else None, plans.band if plans else None
    loop_start = None if intro is None else round(intro * rate)
    result = Result(
        piece.row, audio, rate, cue.prompt, new_music, bpm, piece.plan, band, loop_start
    )
    score = piece.tracks.score if piece.tracks else None
    return result._replace(score=score, band=band_of(score)) if score else result


def _rests(tracks: Tracks) -> Iterator[Region]:
    """Where no part plays. A score's notes may ring on into such a section, or lead out of it."""
    staves = tracks.score.staves if tracks.score else ()
    for is_silent, run in itertools.groupby(tracks.plan.sections, lambda s: s.parts == {}):
        if is_silent:
            sections = list(run)
            first, last = map(tracks.played_at, (sections[0].start or 0, sections[-1].end or 0))
            notes = [note for staff in staves for note in staff.notes]
            start = max([first, *(n.start + n.length for n in notes if n.start < first)])
            yield start, min([last, *(n.start for n in notes if n.start >= first)])


def _mute(audio: np.ndarray, rate: int, region: Region) -> None:
    """In place. The music before dies away, and the next attack is kept."""
    start, end = (max(0, round(seconds * rate)) for seconds in region)
    rest = audio[:, start:end]
    seconds = np.arange(rest.shape[-1], dtype=np.float32) / rate
    tail = (start > 0) * (1 - seconds / RELEASE_SECONDS)
    lead = (end < audio.shape[-1] - 1) * (1 - seconds[::-1] / ATTACK_SECONDS)
    rest *= np.maximum(tail, lead).clip(0) ** 2
