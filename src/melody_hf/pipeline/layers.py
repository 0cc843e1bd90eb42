"""A piece's parts, each played alone, and balanced so that together they make it."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from melody_hf.audio.loudness import rms
from melody_hf.audio.mastering import gain_to_loudness
from melody_hf.audio.read import Audio
from melody_hf.audio.resample import fit_length
from melody_hf.audio.spectra import magnitudes, mel_filters, project
from melody_hf.checks import check_loudness
from melody_hf.music.plan import PARTS
from melody_hf.notices import collected, warn
from melody_hf.pipeline.options import Options
from melody_hf.pipeline.output import MeLoDyPipelineOutput
from melody_hf.pipeline.recipes import fingerprint
from melody_hf.pipeline.replays import warn_unless_repeated
from melody_hf.pipeline.request import as_list
from melody_hf.pipeline.takes import Take, load_take
from melody_hf.prompts.forms import Prompt
from melody_hf.threads import side_by_side

QUIETEST = 0.3  # of the loudest layer's level
PEAK = 0.98
NOT_IN_A_RECIPE = (
    "reference_audio", "prompt_embeds", "negative_prompt_embeds", "callback_on_step_end",
    "callback_on_step_end_tensor_inputs",
)  # fmt: skip


def play_layers(
    play: Callable[..., Any],
    prompt: Prompt,
    seconds: float | None,
    loop: bool | None,
    options: Options,
    is_shared: bool,
) -> dict[str, MeLoDyPipelineOutput]:
    """The whole piece is played too, to learn its balance. Two parts may share the cores."""
    given: dict[str, Any] = dict(options)
    loudness = given.pop("loudness", None)
    check_loudness(loudness)
    like = None if given.get("like") is None else load_take(given["like"])
    if like:
        loudness = like.recipe["arguments"].get("loudness") if loudness is None else loudness
        given["like"] = _as_mix(like)
    lists = (prompt, seconds, given.get("bpm"), given.get("key"), given.get("bars"))
    is_one = given.get("num_waveforms_per_prompt", 1) == 1
    is_one &= all(len(as_list(each)) == 1 for each in lists)
    if not (is_one and given.get("output_type", "np") == "np" and given.get("return_dict", True)):
        raise ValueError("layers() plays one piece, as NumPy arrays. Call it once for each.")
    mix = play(prompt, seconds, loop=loop, **given)
    [recipe], rate, whole = mix.recipes, mix.sample_rate, load_take(mix)
    if like and not (whole.score or like.is_of_layers):
        warn(f"{like.name} has no score, so each layer is a new performance of its plan.")
    # A layer lends no samples or timbre. Even in a bar of one part, the whole band rings on.
    whole = whole.noting(layer=True)
    shared = {name: given[name] for name in NOT_IN_A_RECIPE if name in given}
    parts = list(recipe["band"] or given.get("parts") or PARTS)
    each = side_by_side if is_shared and not given.get("callback_on_step_end") else map
    with collected():  # the mix has given the same warnings
        played = each(lambda part: play(like=whole, parts=[part], **shared), parts)
        takes = dict(zip(parts, played, strict=True))
    solos = {part: fit_length(take.audios[0], mix.audios.shape[-1]) for part, take in takes.items()}
    layers = balanced(solos, mix.audios[0], rate, loudness, mix.loop_starts and mix.loop_starts[0])
    recipe["arguments"] |= {} if loudness is None else {"loudness": loudness}
    outputs = {}
    for part, audio in layers.items():
        own = recipe | {"layer": part, "fingerprint": fingerprint(audio)}
        outputs[part] = replace(mix, audios=audio[None], recipes=[own], scores=takes[part].scores)
    if like and like.is_of_layers:
        changes = {*recipe.get("changed", ())}
        changes |= {"loudness"} if loudness != like.recipe["arguments"].get("loudness") else set()
        same = layers.get(str(like.recipe.get("layer")), sum(layers.values()))
        warn_unless_repeated(Audio(np.asarray(same), rate), like, frozenset(changes))
    return outputs


def _as_mix(take: Take) -> Take:
    """Its own samples serve, unless they are layers. `loudness` is for the sum."""
    arguments = {name: x for name, x in take.recipe["arguments"].items() if name != "loudness"}
    also = [*take.recipe["also"], *["like"] * (not take.is_of_layers)]
    return take.noting(arguments=arguments, also=also)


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
