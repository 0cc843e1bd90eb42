"""Playing with the texture of a recording: how full its registers are, and how its beats strike.

MuLan's embedding of a real recording says little more than which style of the corpus is nearest.
Its semantic tokens say much more, so the LM is made to write each about as often as the recording
has it. They are counted in all twelve keys, which leaves the notes to the plan.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from melody_hf.audio import registers
from melody_hf.audio.loudness import SILENCE, gain_to_working_level, rms
from melody_hf.audio.rates import TOKEN_HOP
from melody_hf.models.conditions import Conditions
from melody_hf.models.lm import SemanticLM
from melody_hf.models.semantic import SemanticTokenizer
from melody_hf.models.tokens import table_rows
from melody_hf.music.tracks import COLUMNS, PITCH_TRACKS

FLOOR = 0.1  # added to each token's rate, so that one which was not heard is still possible
QUIETEST = 0.01  # of the recording's level; the pauses under it are no part of its texture
NEAR_THE_END = 0.2  # the ending's track passes this about 2 s before a closing chord


def texture_of(tokenizer: SemanticTokenizer, mono: np.ndarray) -> Tensor | None:
    """(V,): each token's rate in samples at `ANALYSIS_RATE`, where 1 is its stream's mean.

    None for silence, and for a tokenizer whose tokens are not notes in registers.
    """
    config, device = tokenizer.config, tokenizer.centres.device
    mono = mono[: len(mono) // TOKEN_HOP * TOKEN_HOP]
    if config.front_end != "registers" or not mono.size or rms(mono) <= SILENCE:
        return None
    audio = torch.from_numpy(mono * np.float32(gain_to_working_level(mono))).to(device)
    powers = audio.view(-1, TOKEN_HOP).square().mean(1)
    tokens = tokenizer.encode(audio[None])[0, powers > QUIETEST**2 * powers.mean()]
    vocabulary = config.num_clusters, config.num_streams
    states = tokenizer.centres[table_rows(tokens, *vocabulary)].flatten(1)
    in_every_key = [tokenizer.quantize(registers.transposed(states, by)) for by in range(-5, 7)]
    rows = table_rows(torch.cat(in_every_key), *vocabulary).flatten()
    counts = rows.bincount(minlength=config.num_clusters)
    return counts / counts.float().mean()


def texture_bias(lm: SemanticLM, conditions: Conditions, textures: list[Tensor | None]) -> Tensor:
    """Logits (B, slots, V): how much more often each row's texture has a token than its prompt
    would.

    The prompt's rates are the expert's, who is shown only the plan's notes. With the rest in view,
    the bias would fill in each quiet section. It stops before an ending, which must die away.
    """
    tracks = conditions.tracks
    assert tracks is not None
    notes = torch.zeros_like(tracks)
    for name in PITCH_TRACKS:
        notes[..., COLUMNS[name]] = tracks[..., COLUMNS[name]]
    logits = lm.expert_logits(replace(conditions, tracks=notes), tracks.shape[1])
    chances = logits.unflatten(-1, (registers.STREAMS, -1)).softmax(-1).mean(1)
    usual = chances.flatten(1) * chances.shape[-1]
    pairs = zip(textures, usual, strict=True)
    wanted = torch.stack([own if heard is None else heard.to(own) for heard, own in pairs])
    goes_on = tracks[..., COLUMNS["ending"]].amax(-1, keepdim=True) < NEAR_THE_END
    return ((wanted + FLOOR) / (usual + FLOOR)).log()[:, None] * goes_on
