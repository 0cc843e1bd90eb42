"""Choosing a tempo and a metre from the LM's logits over beat classes.

For a checkpoint that follows no plan, this is all the planning there is.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from melody_hf.analysis.beats import Beat
from melody_hf.models.clock import FASTEST, METRES, SLOWEST, beat_class, class_beat
from melody_hf.models.lm import SemanticLM
from melody_hf.prompts.embeddings import Cue

PLAUSIBLE = math.log(0.1)  # a class's log-probability, relative to the likeliest


def with_beats(
    lm: SemanticLM, cues: Sequence[Cue], generator: torch.Generator, beat: Beat | None = None
) -> list[Cue]:
    """Each cue keeps the beat before it while that suits it. `beat` is before the first."""
    result = []
    for cue in cues:
        if lm.config.beat_clock:
            beat = _choose(_logits(lm, cue), generator, cue, beat)
        result.append(cue._replace(beat=beat))
    return result


def likeliest_octave(lm: SemanticLM, cue: Cue, beat: Beat | None) -> Beat | None:
    """A tempo found in audio may be half or twice that at which the models learned such music."""
    if beat is None or not lm.config.beat_clock:
        return beat
    logits = _logits(lm, cue)
    octaves = [replace(beat, bpm=beat.bpm * factor) for factor in (1, 2, 0.5)]
    playable = [each for each in octaves if each == beat or SLOWEST <= each.bpm <= FASTEST]
    return max(playable, key=lambda each: float(logits[beat_class(each)]))


def loop_beat(
    lm: SemanticLM, cue: Cue, generator: torch.Generator, seconds: float
) -> tuple[Beat | None, float]:
    """A beat, and a length of whole bars. A free tempo moves to fit; else the length does."""
    if not lm.config.beat_clock:
        return None, seconds
    if not cue.prompt.bpm:
        return _choose_to_fit(_logits(lm, cue), generator, seconds), seconds
    beat = with_beats(lm, [cue], generator)[0].beat
    assert beat is not None
    bar = 60 / beat.bpm * beat.beats_per_bar
    return beat, max(round(seconds / bar), math.ceil(1 / bar)) * bar


def _logits(lm: SemanticLM, cue: Cue) -> Tensor:
    return lm.beat_logits(cue.prompt.tokens)[0].cpu()


def _draw(logits: Tensor, generator: torch.Generator) -> int:
    likely = logits.masked_fill(logits < logits.max() + PLAUSIBLE, -torch.inf)
    return int(torch.multinomial(likely.softmax(0), 1, generator=generator))


def _choose(logits: Tensor, generator: torch.Generator, cue: Cue, kept: Beat | None) -> Beat | None:
    """A beat whose first bar starts with the cue; or `kept`, if it suits what is asked for."""
    bpm = cue.prompt.bpm
    if kept is not None:
        is_plausible = logits[beat_class(kept)] >= logits.max() + PLAUSIBLE
        if bpm == kept.bpm or (bpm is None and is_plausible):
            return kept
    if bpm is None:
        beat = class_beat(_draw(logits, generator))
    else:  # the metre is the prompt's own, even at a tempo that is not
        metre = (class_beat(1 + _draw(logits[1:], generator)) or Beat(bpm)).beats_per_bar
        beat = Beat(bpm, metre)
    return beat and replace(beat, first_beat=cue.seconds)


def _choose_to_fit(logits: Tensor, generator: torch.Generator, duration: float) -> Beat | None:
    """Among the tempi at which `duration` is a whole number of bars, one that suits the prompt."""
    free = class_beat(_draw(logits, generator))
    if free is None:
        return None
    bars = duration * free.bpm / 60 / free.beats_per_bar
    metres = [free.beats_per_bar] if bars >= 1 else METRES
    beats = [
        Beat(60 * max(1, n) * metre / duration, metre)
        for metre in metres
        for n in (int(bars), int(bars) + 1)
    ]
    beats = [beat for beat in beats if SLOWEST <= beat.bpm <= FASTEST]
    return beats[_draw(logits[list(map(beat_class, beats))], generator)] if beats else None
