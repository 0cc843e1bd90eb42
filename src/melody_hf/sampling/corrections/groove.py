"""Playing in a recording's groove: what it played at each place in the bar.

A small LM plays the corpus's own patterns, and soon drifts to them even from a recording that it
hears. So at each moment, tokens like those that the recording had at the same place in the bar
become likelier. Notes count only under the same chord, which leaves the harmony to the plan.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from melody_hf.analysis.beats import Beat
from melody_hf.audio import registers
from melody_hf.audio.loudness import SILENCE, gain_to_working_level, rms
from melody_hf.audio.rates import TOKEN_HOP, TOKEN_RATE
from melody_hf.models.plan_sequence import PlanSequence
from melody_hf.models.semantic import SemanticTokenizer
from melody_hf.models.tokens import table_rows
from melody_hf.music.plan import PARTS
from melody_hf.music.tracks import CHORD_NOTES, COLUMNS
from melody_hf.sampling.corrections.texture import FLOOR, NEAR_THE_END

STRENGTHS = (1.2, 1.2, 1.2, 1.5)  # for the bass, the middle, the top and the rhythm
OTHER_BEATS = 0.3  # the weight of the same place in any beat, beside that in the bar
LEAST_WEIGHT = 0.1  # of the evidence for a moment; with less, its bias fades
BLUR = 0.05  # how far a token's neighbours count, in mean squared distances of its stream


class Groove(NamedTuple):
    beat: Beat
    start: float  # the first token's time
    tokens: Tensor  # (N,)
    tracks: Tensor  # (N, TRACKS_SIZE)
    parts: tuple[str, ...] = ()  # it holds only while all these play

    def for_piece(self, plans: PlanSequence) -> "Groove":
        """On the bar lines of a new piece at its tempo, but not in its thin sections."""
        start = self.start - self.beat.first_beat + plans.plan.first_beat
        return self._replace(start=start, parts=tuple(plans.band.keys() - {"lead"}))


def groove_of(
    tokenizer: SemanticTokenizer, mono: np.ndarray, end: float, plans: PlanSequence
) -> Groove | None:
    """Of samples at `ANALYSIS_RATE` that stop at `end` of `plans`.

    None with no beat or no sound, and for a tokenizer whose tokens are not notes in registers.
    """
    mono = mono[len(mono) % TOKEN_HOP :]
    if plans.beat is None or tokenizer.config.front_end != "registers":
        return None
    if len(mono) < 3 * TOKEN_HOP or rms(mono) <= SILENCE:
        return None
    device = tokenizer.centres.device
    audio = torch.from_numpy(mono * np.float32(gain_to_working_level(mono))).to(device)
    tokens = tokenizer.encode(audio[None])[0, 1:-1]  # those at the ends show the two cuts
    start = end - (len(tokens) + 1) / TOKEN_RATE
    return Groove(plans.beat, start, tokens, plans.window(start, len(tokens), ())[0].to(device))


def groove_bias(
    tokenizer: SemanticTokenizer, groove: Groove, start: float, tracks: Tensor
) -> Tensor:
    """Logits (T, V) for the tokens from `start` on, whose plan is `tracks` (T, TRACKS_SIZE)."""
    device, beat = tracks.device, 60 / groove.beat.bpm
    new, heard = (torch.arange(len(each), device=device) for each in (tracks, groove.tokens))
    apart = start - groove.start + (new[:, None] - heard) / TOKEN_RATE
    in_bar, in_beat = (_same_place(apart, beat * n) for n in (groove.beat.beats_per_bar, 1))
    weights = in_bar + OTHER_BEATS * in_beat
    chords = [each[:, COLUMNS["chords"]][:, CHORD_NOTES] for each in (tracks, groove.tracks)]
    same_chord = (chords[0][:, None] == chords[1]).all(-1)
    rows = table_rows(groove.tokens, tokenizer.config.num_clusters, registers.STREAMS)
    biases = []
    for stream, centres in enumerate(tokenizer.centres.float().chunk(registers.STREAMS)):
        distances = torch.cdist(centres, centres).square()
        alike = (-distances / (BLUR * distances.mean())).softmax(1)[rows[:, stream] % len(centres)]
        own = weights if stream == registers.STREAMS - 1 else weights * same_chord
        rates = own @ alike * len(centres) / own.sum(1, keepdim=True).clamp(min=LEAST_WEIGHT)
        biases.append(STRENGTHS[stream] * (rates + FLOOR).log())
    goes_on = tracks[:, COLUMNS["ending"]].amax(-1, keepdim=True) < NEAR_THE_END
    for part in groove.parts:
        goes_on &= tracks[:, COLUMNS["parts"]].narrow(1, 1 + PARTS.index(part), 1) > 0
    return torch.cat(biases, 1) * goes_on


def _same_place(apart: Tensor, period: float) -> Tensor:
    """Weights, with a sum of at most one in each row, on those a whole number of periods apart."""
    misses = ((apart + period / 2) % period - period / 2).abs() * TOKEN_RATE
    near = (1 - misses).clamp(min=0)
    return near / near.sum(1, keepdim=True).clamp(min=1)
