"""Train the listener, which `analyze` hears beats and tunes with, on a prepared corpus.

melody-hf corpus -o excerpts --hours 40 --excerpt 12 --sources sources
melody-hf prepare excerpts -o prepared
python examples/train_listener.py prepared src/melody_hf/analysis/listener.safetensors

Only clips with a score are used, since their labels are exact. The corpus keeps one tempo and has
no singer, so examples are warped in time, and some get a voice. The shipped weights' log is
logs/listener.log.
"""

import argparse
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from safetensors.torch import save_file
from scipy.signal import lfilter
from torch import Tensor, nn

from melody_hf.analysis.listener import KEYS, LOWEST_KEY, Listener
from melody_hf.analysis.spectrogram import BANDS, Spectrogram, spectrogram
from melody_hf.audio.loudness import rms
from melody_hf.audio.rates import ANALYSIS_RATE, TOKEN_RATE
from melody_hf.data.dataset import PreparedDataset
from melody_hf.kernels.precision import fast_dtype
from melody_hf.music.score_beats import bar_lines, steady_beats
from melody_hf.training.muon import Muon

SUNG, SUNG_ALONE = 0.15, 0.3  # the share of tunes that a voice doubles, and of those with no band
BEATLESS = 0.04  # the share of examples that are cut up, so that they have no beat
REST = KEYS  # the class of a frame with no tune
rng = np.random.default_rng(0)


class Clip(NamedTuple):
    bands: np.ndarray  # (2 T, BANDS), in fp16 like the pitches
    pitches: np.ndarray
    beats: np.ndarray  # in seconds
    is_downbeat: np.ndarray
    tune: np.ndarray  # a row for each note: its start, its end and its pitch


def read_clip(data: PreparedDataset, index: int) -> Clip:
    plan, score, start = data.plan(index), data.stored_score(index), data.start(index)
    beats = np.array(score.beats) - start if score.beats else steady_beats(plan)
    is_downbeat = np.isin(np.arange(len(beats)), bar_lines(plan).round(3))
    leads = [staff.notes for staff in score.staves if staff.part == "lead"]
    starts, lengths, pitches, _ = max(leads, key=len, default=np.zeros((0, 4))).T
    # Of notes that start together, the last and highest one stays.
    tune = np.stack([starts - start, starts - start + lengths, pitches], 1)
    tune = tune[np.lexsort((pitches, (starts / 0.06).round()))]
    audio = data.audio(index)
    if len(tune) and rng.random() < SUNG:
        is_alone = rng.random() < SUNG_ALONE
        if is_alone:
            tune[:, 2] -= 12 * round((np.median(tune[:, 2]) - rng.uniform(52, 72)) / 12)
        voice = sing(tune, len(audio))
        audio = voice * rng.uniform(0.03, 0.1) + audio * (not is_alone)
    bands, pitches = (each.half().numpy() for each in spectrogram(audio))
    return Clip(bands.reshape(-1, BANDS), pitches, beats, is_downbeat, tune)


def sing(tune: np.ndarray, length: int) -> np.ndarray:
    """An unsteady voice of level one, with slides, vibrato, breath and a new vowel on each note."""
    rate, hop = 200, ANALYSIS_RATE // 200
    times = np.arange(length // hop + 1) / rate
    note = (np.searchsorted(np.sort(tune[:, 0]), times, "right") - 1).clip(0)

    def eased(values: np.ndarray, seconds: float) -> np.ndarray:
        kept = math.exp(-1 / (seconds * rate))
        return values[0] + lfilter([1 - kept], [1, -kept], values - values[0])

    starts, ends, aims = (tune + rng.normal(0, [0.01, 0.02, 0.15], tune.shape))[note].T
    since, is_open = times - starts, (starts < times) & (times < ends - rng.uniform(0, 0.08))
    scoop = rng.exponential(0.6, len(tune))[note] * np.exp(-since.clip(0) / 0.05)
    vibrato = rng.uniform(0, 0.7) * np.sin(rng.uniform(28, 42) * times) * (3 * since).clip(0, 1)
    pitch = eased(aims - scoop, rng.uniform(0.005, 0.035)) + vibrato
    level = eased(is_open * rng.uniform(0.5, 1, len(tune))[note], rng.uniform(0.008, 0.04))
    hertz = 440 * 2 ** ((pitch - 69) / 12)
    harmonics = np.arange(1, max(2, min(24, int(11_000 / hertz.max()))))
    partials = 440 * 2 ** ((tune[:, 2:] - 69) / 12) * harmonics
    formants = rng.uniform([300, 900, 2300], [900, 2200, 3400], (len(tune), 1, 3))
    gains = 1 + rng.uniform(0, 5) * np.exp(-np.square((partials[..., None] - formants) / 200)).sum(
        2
    )
    cycle = np.sin(np.outer(harmonics, np.arange(1024) * np.pi / 512))
    vowels = gains / harmonics ** rng.uniform(0.8, 2.5) @ cycle
    vowels /= vowels.std(1, keepdims=True)
    phase = (np.cumsum(hertz.repeat(hop)) * (1024 / ANALYSIS_RATE)).astype(int) % 1024
    breath = rng.uniform(0, 0.1) * rng.standard_normal(len(phase), np.float32)
    voice = ((vowels[note.repeat(hop), phase] + breath) * level.repeat(hop))[:length]
    return (voice / (rms(voice) + 1e-6)).astype(np.float32)


def warped_times(clip: Clip, frames: int) -> np.ndarray:
    """The second of the clip that each half frame plays, at another and a drifting tempo."""
    knots = rng.normal(0, rng.choice([0, 0.03, 0.08]), rng.integers(2, 8)) + rng.normal(0, 0.1)
    speeds = np.exp(np.interp(np.linspace(0, len(knots) - 1, 2 * frames), range(len(knots)), knots))
    times = speeds.cumsum() / (2 * TOKEN_RATE)
    spare = len(clip.pitches) / TOKEN_RATE - times[-1]
    return times + rng.uniform(-0.5, max(spare, 0) + 0.5)


def played(clip: Clip, times: np.ndarray, semitones: int = 0) -> list[Tensor]:
    """Its two spectra at those times, as powers. Outside the clip there is silence."""
    spectra = []
    for stored, places in (
        (clip.bands, times * 2 * TOKEN_RATE),
        (clip.pitches, times.reshape(-1, 2).mean(1) * TOKEN_RATE),
    ):
        rows = F.pad(torch.from_numpy(stored), (0, 0, 1, 2))
        at = torch.from_numpy(places + 0.5).float().clamp(0, len(stored) + 1)
        low = at.long()
        spectra.append(
            rows[low].float().lerp_(rows[low + 1].float(), (at - low)[:, None]).square_()
        )
    if semitones:
        spectra[1] = F.pad(spectra[1], (2 * semitones, -2 * semitones))
    return spectra


def produced(examples: list[list[Tensor]], clutter: float) -> Spectrogram:
    """A batch, each in another room, with other music behind it, an equaliser and some noise."""
    count = len(examples)
    decays = torch.empty(count, 1, 1).uniform_(0.4, 2.5)  # seconds for a fall of 60 dB
    wet, behind = torch.rand(count, 1, 1) ** 3, clutter * torch.rand(count, 1, 1) ** 4
    spectra = []
    for powers in map(torch.stack, zip(*examples, strict=True)):
        _, frames, bins = powers.shape
        seconds = torch.arange(frames) * (len(examples[0][1]) / TOKEN_RATE / frames)
        lags = seconds[:, None] - seconds
        room = torch.exp(-13.8 * (lags.clamp(min=0) / decays).clamp(max=2)) * (lags > 0)
        powers = torch.baddbmm(powers, room * (wet / room[:, -1:].sum(2, keepdim=True)), powers)
        powers.addcmul_(behind, powers.roll(1, 0))
        powers.addcmul_(10 ** torch.empty(count, 1, 1).uniform_(-5, -1), torch.rand(frames, bins))
        gains = F.interpolate(0.55 * torch.randn(count, 1, 7), bins, mode="linear").exp()
        spectra.append(powers.sqrt_().mul_(gains))
    return Spectrogram(spectra[0].view(count, -1, 2 * BANDS), spectra[1])


def beat_losses(network: nn.Module, clips: list[Clip], frames: int = 240) -> dict[str, Tensor]:
    examples, targets = [], []
    for clip in clips:
        times = warped_times(clip, frames)
        nearest = np.searchsorted((clip.beats[1:] + clip.beats[:-1]) / 2, times)
        is_beat = np.exp(-0.5 * np.square((times - clip.beats[nearest]) / 0.022))
        is_beat *= (times > -0.05) & (times < len(clip.pitches) / TOKEN_RATE)
        if rng.random() < BEATLESS:
            jumps = rng.uniform(0, 9, len(times)) * (
                rng.random(len(times)) < rng.uniform(0.05, 0.1)
            )
            times = (times + jumps.cumsum()) % (len(clip.pitches) / TOKEN_RATE)
            is_beat *= 0
        examples.append(played(clip, times))
        targets.append([is_beat, clip.is_downbeat[nearest]])
    is_beat, is_downbeat = torch.tensor(np.array(targets), dtype=torch.float32).unbind(1)
    beats, downbeats = in_half_precision(network, produced(examples, clutter=0.05)).unbind(2)
    return {
        "beat": 5 * F.binary_cross_entropy_with_logits(beats, is_beat),
        "downbeat": 5 * F.binary_cross_entropy_with_logits(downbeats, is_downbeat, is_beat),
    }


def tune_losses(network: nn.Module, clips: list[Clip], frames: int = 100) -> dict[str, Tensor]:
    examples, keys = [], np.full((len(clips), frames), REST)
    onsets = np.zeros(keys.shape, np.float32)
    for row, clip in enumerate(clips):
        times, semitones = warped_times(clip, frames), int(rng.integers(-5, 4))
        examples.append(played(clip, times, semitones))
        middles = times.reshape(-1, 2).mean(1)
        for start, end, pitch in clip.tune:
            first, last = np.searchsorted(middles, [start, max(end, start + 0.08)])
            if 0 <= (key := pitch + semitones - LOWEST_KEY) < KEYS and last > first:
                keys[row, first:last], onsets[row, first:last] = key, 0
                onsets[row, first] = middles[first] - start < 0.06
    target = torch.from_numpy(keys)
    logits, starts = in_half_precision(network, produced(examples, clutter=0.25)).unbind(3)
    starts = F.pad(starts, (0, 1)).gather(2, target[..., None])[..., 0]
    is_onset, sounds = torch.from_numpy(onsets), (target != REST).float()
    return {
        "key": F.cross_entropy(F.pad(logits, (0, 1)).flatten(0, 1), target.flatten()),
        "onset": 2 * F.binary_cross_entropy_with_logits(starts, is_onset, sounds),
    }


def in_half_precision(network: nn.Module, heard: Spectrogram) -> Tensor:
    with torch.autocast("cpu", enabled=fast_dtype(torch.device("cpu")) is not None):
        return network(heard).float()


def train(
    network: nn.Module, losses_of: Callable, clips: dict[str, list[Clip]], steps: int, batch: int
) -> None:
    hidden = [weight for weight in network.parameters() if weight.ndim == 2 and len(weight) > 4]
    others = [weight for weight in network.parameters() if all(weight is not h for h in hidden)]
    optimizer = Muon([{"params": hidden, "orthogonal": True}, {"params": others}], 6e-3, 0.02)
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda step: min((step + 1) / 30, 1, 1.5 * (1 - step / steps))
    )
    for step in range(1, steps + 1):
        drawn = [clips["train"][index] for index in rng.integers(len(clips["train"]), size=batch)]
        sum(losses_of(network, drawn).values()).backward()
        nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimizer.step()
        optimizer.zero_grad()
        schedule.step()
        if step % max(1, steps // 5) == 0 and (unseen := clips["validation"]):
            with torch.no_grad():
                held = [losses_of(network, unseen[at::20]) for at in range(len(unseen[:20]))]
            means = (f"{name} {np.mean([each[name] for each in held]):.3f}" for name in held[0])
            print(f"step {step}, held-out losses:", *means, flush=True)


def read_clips(data: PreparedDataset, split: str) -> list[Clip]:
    indices = data.indices(split)
    indices = indices[data.has_score(indices) & data.has_whole_plan(indices)]
    print(f"{split}: {len(indices)} clips", flush=True)
    return [read_clip(data, index) for index in indices]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("prepared")
    parser.add_argument("output")
    parser.add_argument("--beat_steps", type=int, default=2000)
    parser.add_argument("--tune_steps", type=int, default=5000)
    args = parser.parse_args()
    data = PreparedDataset(args.prepared)
    clips = {split: read_clips(data, split) for split in ("train", "validation")}
    torch.manual_seed(0)
    listener = Listener()
    train(listener.beats, beat_losses, clips, args.beat_steps, batch=12)
    train(listener.tune, tune_losses, clips, args.tune_steps, batch=8)
    save_file(listener.half().state_dict(), args.output)
