"""Extensions, inpainting and variations: the plan, conditions and samples of each."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from melody_hf.analysis.beats import Beat
from melody_hf.analysis.harmony import plan_around
from melody_hf.audio.blocks import concatenate, padded
from melody_hf.audio.channels import to_mono
from melody_hf.audio.read import Audio
from melody_hf.checks import Region
from melody_hf.music.plan import Plan
from melody_hf.music.splicing import appended, overlaid, prepended
from melody_hf.notices import warn
from melody_hf.pipeline.formats import Format, converted, samples_in
from melody_hf.pipeline.lead_sheets import LeadSheet
from melody_hf.pipeline.pieces import composer_for
from melody_hf.pipeline.prompting import encode_cues
from melody_hf.pipeline.reference import Reference
from melody_hf.pipeline.request import Row
from melody_hf.pipeline.results import Result
from melody_hf.pipeline.scoring import passage_with_score
from melody_hf.pipeline.sources import beat_around, known_beat, known_plan, steady_beat
from melody_hf.planning.beats import likeliest_octave, with_beats
from melody_hf.planning.composer import Arrangement
from melody_hf.prompts.embeddings import Cue, cues_from
from melody_hf.prompts.forms import warn_of_idle_cues
from melody_hf.sampling import gaps
from melody_hf.sampling.conditioning import Conditioning
from melody_hf.sampling.gaps import Gap, GapContext, fill_gap, read_context
from melody_hf.sampling.session import Models, Session
from melody_hf.sampling.timbre import timbre_of
from melody_hf.sampling.variations import sample_variation


class EditInput(NamedTuple):
    """An input, in the time of its result."""

    audio: Audio
    known: Plan  # what its file says of it; see `known_plan`
    regions: list[Region]  # of new music. The last may lie past the end of `audio`.
    context: Audio  # the prompt of rows that have no other
    format: Format
    side: str | None = None  # of an extension: "start" or "end"
    sheet: LeadSheet | None = None  # of a recording that is accompanied or covered

    @property
    def seconds(self) -> float:
        return max(self.audio.seconds, self.regions[-1][1])


def to_extend(audio: Audio, form: Format, seconds: float, side: str) -> EditInput:
    rate, known = audio.sample_rate, known_plan(audio)
    added = samples_in(seconds, rate)
    if side == "end":
        region = audio.seconds, (audio.samples.shape[-1] + added) / rate
        return EditInput(audio, known, [region], gaps.music_at_end(audio), form, side)
    moved = Audio(padded(audio.samples, added, 0), rate, audio.markup.delayed(added / rate))
    known = replace(known, first_beat=known.first_beat + added / rate)
    regions = [(0.0, added / rate)]
    return EditInput(moved, known, regions, gaps.music_around(moved, regions), form, side)


def to_inpaint(audio: Audio, form: Format, regions: list[Region]) -> EditInput:
    return EditInput(audio, known_plan(audio), regions, gaps.music_around(audio, regions), form)


def to_vary(audio: Audio, form: Format) -> EditInput:
    return EditInput(audio, known_plan(audio), [(0.0, audio.seconds)], audio, form)


class Edit(NamedTuple):
    """An output whose prompts are encoded. Each gap is planned once those before it are filled."""

    row: Row
    input: EditInput
    cues: list[Cue]
    reference: Reference | None
    batch_key: Hashable

    @property
    def new_seconds(self) -> float:
        return sum(end - start for start, end in self.input.regions)


def encode_edits(
    models: Models, rows: Sequence[Row], inputs: Sequence[EditInput], reference: Reference | None
) -> list[Edit]:
    own_sounds = {
        number: models.encoder.audio(to_mono(inputs[number].context))
        for number in {row.input for row in rows if not (row.has_prompt or reference)}
    }
    edits = []
    for row in rows:
        source = inputs[row.input]
        warn_of_idle_cues(row.texts, source.regions[0][0], source.seconds)
        if row.facts.seconds or row.facts.bars:
            warn("An edit's length is set by its arguments, so that in the prompt has no effect.")
        sound = None if row.has_prompt else own_sounds.get(row.input)
        cues = encode_cues(models.encoder, row, reference.embedding if reference else sound)
        # A plan moves the cues to its own bar lines, so with plans each output is alone.
        times = row.index if models.lm.config.plan_tracks else tuple(c.seconds for c in cues[1:])
        edits.append(Edit(row, source, cues, reference, (row.input, row.has_prompt, times)))
    return edits


def render_gaps(session: Session, edits: list[Edit]) -> list[Result]:
    """Fill each region of one batch's input, in turn."""
    models, source = session.models, edits[0].input
    samples, rate = source.audio.samples, source.audio.sample_rate
    added = round(source.seconds * rate) - samples.shape[-1]
    result = padded(np.broadcast_to(samples, (len(edits), *samples.shape)), 0, added)
    limits = [*(start for start, _ in source.regions[1:]), source.seconds]
    music, arranged = [], []
    for region, limit in zip(source.regions, limits, strict=True):
        gap, beat = Gap(*region, limit), known_beat(source.known, region[0])
        context = read_context(session, [Audio(row, rate) for row in result], gap, beat)
        if beat is None and (context.before or context.after):
            beat = beat_around(context.mono_before, context.mono_after, region, source.known)
        arrangements = [_plan_gap(models, edit, gap, context, beat) for edit in edits]
        batch = [
            Conditioning(each.cues, each.plans, timbre=_timbre(models, edit, context.wider))
            for edit, each in zip(edits, arrangements, strict=True)
        ]
        music.append(fill_gap(session, batch, context, result, gap))
        arranged.append(arrangements)
    outputs, new = converted(result, rate, source.format), concatenate(music)
    return [
        _result(edit, audio, Audio(own, models.codec.sample_rate), arrangements)
        for edit, audio, own, *arrangements in zip(edits, outputs, new, *arranged, strict=True)
    ]


def render_variations(session: Session, edits: list[Edit], strength: float) -> list[Result]:
    models, source = session.models, edits[0].input
    beat = known_beat(source.known, 0.0) or steady_beat(source.audio, source.known)
    arrangements = [_plan_variation(models, edit, beat) for edit in edits]
    batch = [
        Conditioning(each.cues, each.plans, timbre=_timbre(models, edit, source.audio))
        for edit, each in zip(edits, arrangements, strict=True)
    ]
    is_cover = edits[0].row.has_prompt or edits[0].reference is not None
    result, new = sample_variation(session, batch, source.audio, strength, is_cover)
    outputs = converted(result, source.audio.sample_rate, source.format)
    return [
        _result(edit, audio, Audio(own, models.codec.sample_rate), [arrangement])
        for edit, audio, own, arrangement in zip(edits, outputs, new, arrangements, strict=True)
    ]


def _plan_gap(
    models: Models, edit: Edit, gap: Gap, context: GapContext, beat: Beat | None
) -> Arrangement:
    """The new music keeps the beat and the key around it, and goes on from the chords before."""
    lm, row, known = models.lm, edit.row, edit.input.known
    first, *later = cues_from(edit.cues, gap.first)
    if first.prompt.bpm or not (beat or context.before or context.after):
        [first] = with_beats(lm, [first], row.generator, beat)
    else:
        first = first._replace(beat=beat if known.bpm else likeliest_octave(lm, first, beat))
    if not lm.config.plan_tracks:
        return Arrangement([first, *with_beats(lm, later, row.generator, first.beat)], gap.end)
    around = plan_around(context.mono_before, context.mono_after, gap.start, first.beat)
    around = replace(around, key=known.key or around.key)
    if known.beats_per_bar == around.beats_per_bar:  # analysis takes 6/8 for 2/4
        around = replace(around, time_signature=known.time_signature)
    cues = [first, *(cue._replace(beat=first.beat) for cue in later)]
    composer, imitates = composer_for(models, row), row.asks_for_nothing and not edit.reference
    passage = composer.passage(cues, around, gap.start, gap.end, gap.is_at_end, imitates)
    return passage_with_score(models, row, passage, None if gap.is_at_end else gap.end)


def _timbre(models: Models, edit: Edit, own: Audio) -> Tensor | None:
    """The reference's; or else that of the input's `own` music, unless another is asked for."""
    if edit.reference:
        return edit.reference.timbre_for(edit.row)
    is_other = edit.row.has_prompt or edit.row.chooses_players
    return None if is_other else timbre_of(models, to_mono(own))


def _plan_variation(models: Models, edit: Edit, beat: Beat | None) -> Arrangement:
    cues, facts = cues_from(edit.cues, 0.0), edit.row.facts
    if facts.chords or facts.key or facts.signature:
        warn("A variation keeps the input's notes, whatever key, metre or chords the prompt names.")
    if cues[0].prompt.bpm:
        warn("A variation keeps the input's rhythm, so the tempo in the prompt has no effect.")
    elif not edit.input.known.bpm:
        beat = likeliest_octave(models.lm, cues[0], beat)
    cues = [cue._replace(beat=beat) for cue in cues]
    plans = composer_for(models, edit.row).bands(cues) if models.lm.config.plan_tracks else None
    return Arrangement(cues, edit.input.seconds, None, plans)


def _plan_of_result(source: EditInput, arrangements: Sequence[Arrangement]) -> Plan | None:
    """The input's own with the new bars; or, if it has none, that of the first new part."""
    plan, new = source.known, arrangements[0].plan
    if not plan.sections:
        return new
    if new and source.side:
        return appended(plan, new) if source.side == "end" else prepended(plan, new)
    for region, arrangement in zip(source.regions, arrangements, strict=True):
        plan = overlaid(plan, arrangement.plan, region) if arrangement.plan else plan
    return plan


def _result(
    edit: Edit, audio: np.ndarray, new_music: Audio, arrangements: Sequence[Arrangement]
) -> Result:
    known, last = edit.input.known, arrangements[-1]
    plan = _plan_of_result(edit.input, arrangements)
    cue = [cue for cue in last.cues if cue.seconds < last.seconds][-1]
    bpm = cue.beat.bpm if cue.beat else None
    if known.bpm and not cue.prompt.bpm:
        bpm = known.bpm
    band = last.plans.band if last.plans else None
    rate, markup = edit.input.format.sample_rate, edit.input.audio.markup
    return Result(edit.row, audio, rate, cue.prompt, new_music, bpm, plan, band, source=markup)
