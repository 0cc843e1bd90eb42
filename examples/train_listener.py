"""Train the listener, which `analyze` hears beats, chords and tunes with.

melody-hf corpus -o passages --hours 80 --excerpt 30 --seed 2 --sources sources
melody-hf prepare passages -o prepared
python examples/train_listener.py prepared listener.safetensors --sources sources

Only clips with a score are used, since their labels are exact. Each example is heard at another
tempo and pitch, and in another room. The shipped weights' log is logs/listener.log.
"""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from listener_clips import FLOOR, STEP, Clip, draw_score, from_corpus, from_soundfont
from safetensors.torch import save_file
from torch import Tensor, nn
from torch.optim.swa_utils import AveragedModel

from melody_hf.analysis.listener import KEYS, LOWEST_KEY, WINDOW, Listener, Logits
from melody_hf.analysis.spectrogram import BANDS, BINS, Spectrogram
from melody_hf.audio.rates import TOKEN_RATE
from melody_hf.corpus.sources.manifest import Library
from melody_hf.data.dataset import PreparedDataset
from melody_hf.music.tempo_map import interpolate
from melody_hf.training.muon import Muon

FPS = 2 * TOKEN_RATE  # of the bands and the labels
LENGTHS = (WINDOW // 3, 2 * WINDOW // 3, WINDOW)  # of the examples, in turn
FREE_TIME = 0.04  # the share of examples that are warped until they have no beat
# The weights at these shares of the schedule are averaged. After that it overfits: the corpus's
# held-out losses go on falling, and those on other people's music rise.
AVERAGED = (0.49, 0.795)
NONE = -100  # a label that is not known


class Labels(NamedTuple):
    """For each 20 ms."""

    beat: Tensor  # its time, counted in beats
    accent: Tensor  # of the nearest beat
    has_form: Tensor
    root: Tensor
    classes: Tensor
    pitch: Tensor
    note: Tensor  # its start, which tells it from the last one


def label_rows(clip: Clip) -> np.ndarray:
    """With the fields of `Labels` as its columns."""
    times = (np.arange(2 * len(clip.levels)) + 0.5) / FPS
    beats = interpolate(times, clip.beats, np.arange(len(clip.beats)))
    accents = np.pad(clip.accents, 1, constant_values=NONE)
    accents = accents.take(beats.round().astype(int) + 1, mode="clip")

    def during(rows: np.ndarray, columns: list[int]) -> np.ndarray:
        rows = np.vstack([np.full(rows.shape[1], -np.inf), rows])
        latest = rows[np.searchsorted(rows[:, 0], times) - 1]
        return np.where(times < latest[:, 1], latest[:, columns].T, NONE)

    chords, tune = during(clip.chords, [2, 3]), during(clip.tune, [2, 0])
    has_form = np.full(len(times), clip.has_form)
    return np.vstack([beats, accents, has_form, chords, tune], dtype=np.float32).T


class Examples:
    """All the clips in a row, on the device."""

    def __init__(self, clips: list[Clip], device: torch.device) -> None:
        levels = torch.from_numpy(np.concatenate([clip.levels for clip in clips])).to(device)
        self.bands, self.pitches = levels[:, : 2 * BANDS].reshape(-1, BANDS), levels[:, 2 * BANDS :]
        self.labels = torch.from_numpy(np.concatenate(list(map(label_rows, clips)))).to(device)
        self.lengths = torch.tensor([2 * len(clip.levels) for clip in clips], device=device)
        self.starts = self.lengths.cumsum(0) - self.lengths

    def draw(self, count: int, frames: int) -> tuple[Spectrogram, Labels]:
        """At other tempi and pitches. Outside a clip there is silence."""
        with self.lengths.device:
            clips = torch.searchsorted(self.starts, torch.randint(1, len(self.bands), (count,))) - 1
            starts, lengths = self.starts[clips, None], self.lengths[clips, None]
            is_free = torch.rand(count, 1) < FREE_TIME
            places = warped(lengths, 2 * frames, is_free)
            is_inside = ((places > 0) & (places < lengths - 2))[..., None]
            places = places.clamp(min=0).minimum(lengths - 2.01)

            middles = (places.unflatten(1, (-1, 2)).mean(2) / 2 - 0.25).clamp(min=0)
            bands = between(self.bands, starts, places, powers) * is_inside
            pitches = between(self.pitches, starts // 2, middles, powers) * is_inside[:, ::2]
            semitones = torch.randint(-5, 5, (count, 1))
            bins = torch.arange(BINS) - 2 * semitones + 0.2 * torch.randn(count, 1)
            pitches = pitches @ (1 - (torch.arange(BINS)[:, None] - bins[:, None]).abs()).relu()

            nearest = self.labels[starts + places.round().long()].where(is_inside, NONE)
            labels = Labels(*nearest.long().unbind(2))
            classes = (torch.arange(12) - semitones) % 12
            return produced(bands, pitches), labels._replace(
                beat=between(self.labels[:, :1], starts, places, Tensor.float)[..., 0],
                accent=labels.accent.masked_fill(is_free, NONE),
                root=((labels.root + semitones) % 12).where(labels.root >= 0, NONE),
                classes=labels.classes[..., None] >> classes[:, None] & 1,
                pitch=labels.pitch + semitones,
                note=nearest[..., -1],
            )


def powers(levels: Tensor) -> Tensor:
    return (FLOOR * (STEP * levels).expm1()).square()


def between(rows: Tensor, starts: Tensor, places: Tensor, read: Callable) -> Tensor:
    before, after = (read(rows[starts + places.long() + step]) for step in (0, 1))
    return before.lerp(after, places.frac()[..., None])


def curves(count: int, length: int, knots: int) -> Tensor:
    """Straight lines between so many normal numbers."""
    return F.interpolate(torch.randn(count, 1, knots), length, mode="linear")[:, 0]


def warped(lengths: Tensor, frames: int, is_free: Tensor) -> Tensor:
    """Where in its clip each frame is, at a tempo that drifts over 3 s and wavers over 0.5 s."""
    count = len(lengths)
    drift, waver = (depth * torch.rand(count, 1) ** 2 for depth in (0.14, 0.04))
    speeds = 0.13 * torch.randn(count, 1) + drift * curves(count, frames, frames // 150 + 1)
    speeds += (waver + 0.6 * is_free) * curves(count, frames, frames // 25)
    places = speeds.exp().cumsum(1)
    spare = lengths - places[:, -1:]
    return places + (spare.abs() + 2 * FPS) * torch.rand(count, 1) + spare.clamp(max=0) - FPS


def produced(bands: Tensor, pitches: Tensor) -> Spectrogram:
    """Of powers: each in another room, with other music behind it, an equaliser and some noise."""
    count, frames, _ = pitches.shape
    decays = torch.empty(count, 1, 1).uniform_(0.3, 3)  # seconds for a fall of 60 dB
    wet, behind = 1.5 * torch.rand(count, 1, 1) ** 3, 0.1 * torch.rand(count, 1, 1) ** 6
    noise = torch.empty(count, 1, 1).uniform_(-11, 0).exp()
    spectra = []
    for each in (bands, pitches):
        _, steps, bins = each.shape
        seconds = torch.arange(2 * steps)[:, None] * (frames / TOKEN_RATE / steps)
        room = torch.exp(-13.8 * seconds / decays) * (seconds > 0)
        response = torch.fft.rfft(room * wet / room.sum(1, keepdim=True), dim=1)
        tail = torch.fft.irfft(torch.fft.rfft(each, 2 * steps, 1) * response, dim=1)[:, :steps]
        each = each + tail.relu() + behind * each.roll(1, 0) + noise * torch.rand_like(each) ** 2
        spectra.append(each.sqrt() * (0.6 * curves(count, bins, 7)).exp()[:, None])
    return Spectrogram(spectra[0].reshape(count, frames, -1), spectra[1])


def losses_of(logits: Logits[Tensor], labels: Labels) -> dict[str, Tensor]:
    def binary(logits: Tensor, targets: Tensor, weights: Tensor) -> Tensor:
        return F.binary_cross_entropy_with_logits(logits.float(), targets.float(), weights.float())

    def choice(logits: Tensor, targets: Tensor) -> Tensor:
        return F.cross_entropy(logits.float().flatten(0, 1), targets.flatten(), reduction="none")

    [speed] = torch.gradient(labels.beat, dim=1)
    seconds_off = (labels.beat - labels.beat.round()) / (speed * FPS + 1e-6)
    is_beat = torch.exp(-0.5 * (seconds_off / 0.022) ** 2) * (labels.accent >= 0)
    beats, bars, sections = logits.beats.unbind(2)
    # The rest have one label to a frame, that of its second half.
    root, classes, keys, notes = (each[:, 1::2] for each in labels[3:])
    keys = (keys - LOWEST_KEY).where((keys >= LOWEST_KEY) & (keys < LOWEST_KEY + KEYS), KEYS)
    tune, onsets = F.pad(logits.tune, (0, 0, 0, 1)).unbind(3)
    onsets = onsets.gather(2, keys[..., None])[..., 0]
    has_form = (labels.accent > 0) & (labels.has_form > 0)
    return {
        "beat": 5 * binary(beats, is_beat, torch.ones_like(is_beat)),
        "bar": 7 * binary(bars, labels.accent > 0, is_beat),
        "section": 10 * binary(sections, labels.accent > 1, is_beat * has_form),
        "root": 0.3 * choice(logits.chords[:, :, 0], root).mean(),
        "chord": binary(logits.chords[:, :, 1], classes, root[..., None] >= 0),
        "key": choice(tune, keys).mean(),
        "onset": 2 * binary(onsets, notes != notes.roll(1, 1), keys < KEYS),
    }


def step_losses(listener: Callable, source: Examples, step: int, frames: int) -> dict[str, Tensor]:
    length, device = LENGTHS[step % len(LENGTHS)], source.labels.device.type
    heard, labels = source.draw(max(1, frames // length), length)
    with torch.autocast(device, torch.bfloat16, enabled=device == "cuda"):
        logits = listener(heard)
    return losses_of(logits, labels)


def report(listener: Listener, unseen: Examples, step: int, frames: int) -> None:
    with torch.no_grad(), torch.random.fork_rng():
        torch.manual_seed(0)  # the same examples each time
        held = [step_losses(listener.eval(), unseen, number, frames) for number in range(12)]
    listener.train()
    means = (f"{name} {sum(each[name] for each in held) / len(held):.3f}" for name in held[0])
    print(f"step {step}, held-out losses:", *means, flush=True)


def optimizer_of(listener: Listener) -> Muon:
    hidden = [each for each in listener.parameters() if each.ndim == 2 and min(each.shape) > 24]
    others = [each for each in listener.parameters() if all(each is not h for h in hidden)]
    return Muon([{"params": hidden, "orthogonal": True}, {"params": others}], 2e-3, 0.08)


def train(examples: Examples, unseen: Examples | None, steps: int, frames: int) -> Listener:
    torch.manual_seed(0)
    listener = Listener().to(examples.labels.device)
    compiled = torch.compile(listener, dynamic=False, disable=not examples.labels.is_cuda)
    optimizer = optimizer_of(listener)
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda step: min((step + 1) / 100, 1, 1.3 * (1 - step / steps))
    )
    kept, average = [round(share * steps) for share in AVERAGED], AveragedModel(listener)
    for step in range(1, kept[-1] + 1):
        sum(step_losses(compiled, examples, step, frames).values()).backward()
        nn.utils.clip_grad_norm_(listener.parameters(), 1.0, error_if_nonfinite=step < 10)
        optimizer.step()
        optimizer.zero_grad()
        schedule.step()
        if unseen and step % max(1, steps // 10) == 0:
            report(listener, unseen, step, frames)
        if step in kept:
            average.update_parameters(listener)
    return average.module


def corpus_clips(data: PreparedDataset, split: str) -> list[Clip]:
    indices = data.indices(split)
    indices = indices[data.has_score(indices) & data.has_whole_plan(indices)]
    return [from_corpus(data, index) for index in indices]


def soundfont_clips(sources: Path, count: int) -> list[Clip]:
    fonts = (*Library(sources).files("fluid"), *Library(sources).files("musescore"))
    library, clips = Library(sources, fonts), []
    for number in range(count):
        rng = np.random.default_rng(number)
        clips.append(from_soundfont(draw_score(library, rng), fonts[number % len(fonts)], rng))
    return [clip for clip in clips if clip]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("prepared")
    parser.add_argument("output")
    parser.add_argument("--sources", type=Path, help="with them, a soundfont plays more --scores")
    parser.add_argument("--scores", type=int, default=5100, help="default: %(default)s")
    parser.add_argument("--steps", type=int, default=19_400, help="default: %(default)s")
    parser.add_argument("--frames", type=int, default=18_000, help="a step; default: %(default)s")
    args = parser.parse_args()
    data = PreparedDataset(args.prepared)
    device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
    played = soundfont_clips(args.sources, args.scores) if args.sources else []
    examples = Examples(corpus_clips(data, "train") + played, device)
    unseen = corpus_clips(data, "validation")
    listener = train(
        examples, Examples(unseen, device) if unseen else None, args.steps, args.frames
    )
    save_file(listener.half().state_dict(), args.output)
