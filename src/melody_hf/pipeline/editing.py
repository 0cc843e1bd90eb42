"""New music inside, after or in place of a user's own: at their rate and level, on each of their channels."""

import math

import numpy as np
import torch

from melody_hf.audio.beats import Beat, estimate_beat
from melody_hf.audio.descriptors import pitch_classes
from melody_hf.audio.loudness import rms, soft_limit
from melody_hf.audio.read import Audio
from melody_hf.audio.resample import resample
from melody_hf.models.clock import TOKEN_RATE
from melody_hf.models.mulan import SAMPLE_RATE
from melody_hf.models.semantic import TOKEN_HOP
from melody_hf.pipeline.checks import Region
from melody_hf.pipeline.conditioning import SILENCE, gain_to_working_level, to_mono
from melody_hf.pipeline.key import key_bias
from melody_hf.pipeline.rendering import Recording, fade_edges, render
from melody_hf.pipeline.sampler import AFTER_TOKENS, Passage, Sampler

HEARD_SECONDS = 16.0  # beside a gap, for its beat and style; nothing further away is looked at
BEFORE_TOKENS = 200
CROSSFADE = 1 / TOKEN_RATE  # into a gap; out of it, what is left of the last token, from 8 to 48 ms
SHORTEST_CROSSFADE = 0.008
LEVEL_SECONDS, LEVEL_RAMP_SECONDS = 4.0, 0.25
LARGEST_BOOST = 10.0


def excerpt(audio: Audio, start: float, end: float) -> Audio:
    first, last = (max(0, round(seconds * audio.sample_rate)) for seconds in (start, end))
    return Audio(audio.samples[:, first:last], audio.sample_rate)


def surroundings(audio: Audio, regions: list[Region]) -> np.ndarray:
    """The kept music beside the regions, as one 24 kHz signal; or the clip's opening, if none is kept."""
    edges = [0.0, *(seconds for region in regions for seconds in region), math.inf]
    reach, parts = HEARD_SECONDS / len(regions), []
    for earlier, start, end, later in zip(
        edges[::2], edges[1::2], edges[2::2], edges[3::2], strict=False
    ):
        parts += [
            excerpt(audio, max(earlier, start - reach), start),
            excerpt(audio, end, min(later, end + reach)),
        ]
    kept = np.concatenate([part.samples for part in parts], -1)
    return to_mono(
        Audio(kept, audio.sample_rate) if kept.size else excerpt(audio, 0, HEARD_SECONDS)
    )


def _listen(sampler: Sampler, mono: np.ndarray) -> Recording:
    """Tokens and latents of (B or 1, T * TOKEN_HOP) samples at the working level."""
    pipe, rows = sampler.pipe, len(sampler.generators)
    samples = torch.from_numpy(np.ascontiguousarray(mono, np.float32)).to(sampler.device)
    tokens = torch.cat([pipe.semantic_tokenizer.encode(row) for row in samples.split(1)])
    latents = torch.cat(
        [pipe.vae.encode(row[:, None]).latent_dist.mode() for row in samples.split(1)]
    )
    passage = Passage(tokens.expand(rows, -1), pipe.vae.normalize(latents).expand(rows, -1, -1))
    return Recording(passage, samples.expand(rows, -1))


def _part(recording: Recording, start: int, stop: int) -> Recording:
    return Recording(
        recording.passage.part(start, stop),
        recording.samples[:, start * TOKEN_HOP : stop * TOKEN_HOP],
    )


def _is_usable(mono: np.ndarray) -> bool:
    """Two tokens at least, since the one at the cut is dropped; and not silence, which the models would carry on."""
    return mono.shape[-1] >= 2 * TOKEN_HOP and rms(mono) > SILENCE


def _beat_around(before: np.ndarray, after: np.ndarray, start: float, end: float) -> Beat | None:
    """The beat of the music that ends at `start` and resumes at `end`, in seconds of the whole clip."""
    origin = start - len(before) / SAMPLE_RATE
    if len(after) and end - start < HEARD_SECONDS / 4:
        heard = np.concatenate(
            [before, np.zeros(round((end - start) * SAMPLE_RATE), np.float32), after]
        )
    else:
        heard, origin = (before, origin) if len(before) >= len(after) else (after, end)
    beat = estimate_beat(heard, SAMPLE_RATE)
    return beat and Beat(beat.bpm, beat.beats_per_bar, beat.first_beat + origin)


def _channel_gains(audio: Audio) -> np.ndarray:
    """(channels, 1): how loud each channel is beside their mean, which is what the models hear."""
    middle = rms(audio.samples.mean(0)) if audio.samples.size else 0.0
    gains = [
        min(rms(channel) / middle, len(audio.samples)) if middle > SILENCE else 1.0
        for channel in audio.samples
    ]
    return np.array(gains, np.float32)[:, None]


def _match_level(new: np.ndarray, level: float, ramp_in: float, ramp_out: float) -> np.ndarray:
    """Bring (B, N) to an RMS of `level`. The gain eases in and out over so many samples, to keep a join continuous."""
    place = np.arange(1, new.shape[-1] + 1, dtype=np.float32)
    weight = np.minimum(place / max(ramp_in, 1), place[::-1] / max(ramp_out, 1)).clip(0, 1)
    ratios = np.array([[level / max(rms(row), 1e-9)] for row in new], np.float32)
    return new * (1 + weight * (ratios.clip(0, LARGEST_BOOST) - 1))


def _at_rate(new: np.ndarray, rate: int, length: int) -> np.ndarray:
    """(B, N) at 24 kHz -> (B, length)."""
    new = resample(new, SAMPLE_RATE, rate)[:, :length]
    return np.pad(new, ((0, 0), (0, length - new.shape[-1])))


def fill_region(
    sampler: Sampler, result: np.ndarray, rate: int, region: Region, kept_until: float
) -> np.ndarray:
    """Replace `region` of `result` (B, channels, N) in place, and return the new music at 24 kHz.

    What the region held is never looked at, and neither is anything past `kept_until`, where the next one starts.
    """
    (start, end), rows = region, [Audio(row, rate) for row in result]
    before = np.stack([to_mono(excerpt(row, start - HEARD_SECONDS, start)) for row in rows])
    after = to_mono(excerpt(rows[0], end, min(kept_until, end + HEARD_SECONDS)))
    near = [
        excerpt(rows[0], start - LEVEL_SECONDS, start),
        excerpt(rows[0], end, min(kept_until, end + LEVEL_SECONDS)),
    ]
    nearby = Audio(np.concatenate([part.samples for part in near], -1), rate)
    gain = gain_to_working_level(
        np.concatenate([before[0, -BEFORE_TOKENS * TOKEN_HOP :], after[: AFTER_TOKENS * TOKEN_HOP]])
    )

    # The token next to each cut has heard the cut, so it is written anew, under the crossfade.
    first = start - CROSSFADE
    count = math.ceil((end + SHORTEST_CROSSFADE - first) * TOKEN_RATE)
    last = first + count / TOKEN_RATE
    known = min(before.shape[-1] // TOKEN_HOP, BEFORE_TOKENS)
    leading_audio = before[:, before.shape[-1] - known * TOKEN_HOP :]
    leading = (
        _part(_listen(sampler, gain * leading_audio), 0, known - 1)
        if _is_usable(leading_audio)
        else None
    )
    resumed = np.pad(after, (TOKEN_HOP, 0))[round((last - end) * SAMPLE_RATE) :]
    known = min(len(resumed) // TOKEN_HOP, AFTER_TOKENS + 1)
    resumed = resumed[None, : known * TOKEN_HOP]
    trailing = _part(_listen(sampler, gain * resumed), 1, known) if _is_usable(resumed) else None

    sampler.token_bias = None
    if heard := [side.passage.tokens for side in (leading, trailing) if side]:
        tokenizer = sampler.pipe.semantic_tokenizer
        if tokenizer.config.front_end == "spectral":  # only then are the tokens' notes known
            centres = tokenizer.centres.float().to(sampler.device)
            sampler.token_bias = key_bias(pitch_classes(centres), torch.cat(heard, 1))
        sampler.start(
            first,
            leading.passage if leading else sampler.empty,
            _beat_around(before[0], after, start, end),
        )
    else:
        sampler.start(first)
    passages = sampler.play(count, trailing.passage if trailing else None)
    new = render(sampler, passages, count * TOKEN_HOP, leading, trailing)

    first_at, start_at, end_at, last_at = (
        round(seconds * rate) for seconds in (first, start, end, last)
    )
    patch = _at_rate(new, rate, last_at - first_at) / gain
    if (leading or trailing) and (level := rms(nearby.samples.mean(0))) > SILENCE:
        ramp = LEVEL_RAMP_SECONDS * rate
        patch = _match_level(patch, level, ramp * bool(leading), ramp * bool(trailing))
    patch = soft_limit(patch[:, None] * _channel_gains(nearby))
    span = slice(max(0, first_at), min(last_at, result.shape[-1]))
    patch = patch[..., span.start - first_at : span.stop - first_at]
    fade_in, fade_out = start_at - span.start, max(0, span.stop - end_at)
    fade_edges(patch, start=not fade_in, end=not fade_out)
    weight = np.ones(patch.shape[-1], np.float32)
    weight[:fade_in] = np.linspace(0, 1, fade_in, endpoint=False)
    weight[len(weight) - fade_out :] = np.linspace(1, 0, fade_out, endpoint=False)
    result[..., span] = weight * patch + (1 - weight) * result[..., span]
    return new


def render_variation(
    sampler: Sampler, audio: Audio, strength: float
) -> tuple[np.ndarray, np.ndarray]:
    """(B, channels, N) like `audio`, from its own tokens and its latents under noise; and the same at 24 kHz."""
    mono = to_mono(audio)
    gain, count = gain_to_working_level(mono), max(1, math.ceil(len(mono) / TOKEN_HOP))
    source = _listen(sampler, np.pad(gain * mono, (0, count * TOKEN_HOP - len(mono)))[None]).passage
    # One tempo holds for a short clip, but a long performance drifts away from any clock.
    beat = (
        estimate_beat(mono, SAMPLE_RATE) if len(mono) <= 2 * HEARD_SECONDS * SAMPLE_RATE else None
    )
    sampler.start(0.0, sampler.empty, beat)
    if any(sampler.direction.bpms):  # a tempo in the prompt cannot move the input's rhythm
        sampler.beats = [beat] * len(sampler.beats)
    angle = math.pi / 2 * math.sin(strength * math.pi / 2)  # timbre gives way only near π/2
    new = render(
        sampler, sampler.play(count, source=source, angle=angle, keep_beat=True), max(1, len(mono))
    )
    result = _at_rate(new, audio.sample_rate, audio.samples.shape[-1]) / gain
    result = _match_level(result, rms(audio.samples.mean(0)), 0, 0)
    return fade_edges(soft_limit(result[:, None] * _channel_gains(audio))), new
