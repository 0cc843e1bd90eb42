"""A piece's parts, each played alone, and balanced so that together they make it."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from melody_hf.audio.loudness import rms
from melody_hf.audio.mastering import gain_to_loudness
from melody_hf.audio.resample import fit_length
from melody_hf.audio.spectra import magnitudes, mel_filters, project
from melody_hf.checks import check_loudness
from melody_hf.music.plan import PARTS
from melody_hf.notices import collected
from melody_hf.pipeline.options import Options
from melody_hf.pipeline.output import MeLoDyPipelineOutput
from melody_hf.pipeline.recipes import fingerprint
from melody_hf.pipeline.request import as_list
from melody_hf.planning.constraints import ARGUMENTS
from melody_hf.prompts.forms import Prompt
from melody_hf.sampling.seeds import Replay

QUIETEST = 0.3  # of the loudest layer's level
PEAK = 0.98


def play_layers(
    play: Callable[..., Any],
    prompt: Prompt,
    seconds: float | None,
    loop: bool | None,
    options: Options,
) -> dict[str, MeLoDyPipelineOutput]:
    """The whole piece is played too, to learn its balance."""
    given: dict[str, Any] = dict(options)
    loudness = given.pop("loudness", None)
    check_loudness(loudness)
    lists = (prompt, seconds, given.get("bpm"), given.get("key"), given.get("bars"))
    is_one = given.get("num_waveforms_per_prompt", 1) == 1
    is_one &= all(len(as_list(each)) == 1 for each in lists)
    if not (is_one and given.get("output_type", "np") == "np" and given.get("return_dict", True)):
        raise ValueError("layers() plays one piece, as NumPy arrays. Call it once for each.")
    mix = play(prompt, seconds, loop=loop, **given)
    [recipe], [plan], rate = mix.recipes, mix.plans, mix.sample_rate
    shared = {name: value for name, value in given.items() if name not in (*ARGUMENTS, "bpm")}
    [score] = mix.scores or [None]
    shared |= {"score": score} if score else {"plan": plan}
    shared["generator"] = Replay.of(recipe["seed"], recipe["stream"])
    loop = bool(mix.loop_starts)
    length = None if loop else mix.audios.shape[-1] / rate
    with collected():  # the mix has given the same warnings
        takes = {
            part: play(prompt, length, loop=loop, parts=[part], **shared)
            for part in recipe["band"] or given.get("parts") or PARTS
        }
    solos = {part: fit_length(take.audios[0], mix.audios.shape[-1]) for part, take in takes.items()}
    layers = balanced(solos, mix.audios[0], rate, loudness, mix.loop_starts and mix.loop_starts[0])
    recipe["arguments"] |= {} if loudness is None else {"loudness": loudness}
    outputs = {}
    for part, audio in layers.items():
        own = recipe | {"layer": part, "fingerprint": fingerprint(audio)}
        outputs[part] = replace(mix, audios=audio[None], recipes=[own], scores=takes[part].scores)
    return outputs


def balanced(
    layers: Mapping[str, np.ndarray],
    mix: np.ndarray,
    rate: int,
    loudness: float | None,
    loop_start: int | None,
) -> dict[str, np.ndarray]:
    """Each (channels, N) at about its level in `mix`. Their sum has its level, or `loudness`."""
    from scipy.optimize import nnls

    wanted, *own = (_band_powers(each, rate) for each in (mix, *layers.values()))
    # Relative errors, or the bass would decide everything.
    weights = 1 / (wanted + 1e-3 * wanted.mean() + 1e-12)
    gains = np.sqrt(nnls(np.stack([each * weights for each in own], 1), wanted * weights)[0])
    levels = np.array([rms(layer) + 1e-9 for layer in layers.values()])
    gains = np.maximum(gains * levels, QUIETEST * (gains * levels).max()) / levels
    scaled = np.stack(list(layers.values())) * gains.astype(np.float32)[:, None, None]
    total = scaled.sum(0)
    gain: np.ndarray | float = rms(mix) / (rms(total) + 1e-9)
    if loudness is None:
        gain = min(float(gain), PEAK / (max(np.abs(total).max(), np.abs(scaled).max()) + 1e-9))
    else:
        gain = gain_to_loudness(total, rate, loudness, loop_start)
    return dict(zip(layers, (scaled * gain).astype(np.float32), strict=True))


def _band_powers(samples: np.ndarray, rate: int) -> np.ndarray:
    """In 24 bands, over the whole piece."""
    filters = mel_filters(2048, 24, rate, high=min(rate / 2, 11_000))
    blocks = torch.from_numpy(samples.mean(0)).split(1 << 19)
    powers = [project(magnitudes(block, 2048, 2048).square(), filters).sum(0) for block in blocks]
    return np.sum([each.numpy() for each in powers], 0)
