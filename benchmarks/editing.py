"""Do extensions fit their recordings? Are loops seamless and layers in step? Do hits land and lift?

    python benchmarks/editing.py --music FOLDER... --embedder yamnet.onnx [--only loops hits]

Only `recordings` needs the embedder and the folders, whose stereo Ogg files it reads.
"""

import argparse
import dataclasses
import itertools
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from harness import MONO, RATE, load_pipeline, make_parser, report, seeded
from scipy.signal import find_peaks, welch

from melody_hf import MeLoDyPipeline
from melody_hf.analysis.beats import estimate_beat
from melody_hf.audio.channels import to_mono
from melody_hf.audio.mastering import loudness_of
from melody_hf.audio.read import Audio, load_audio
from melody_hf.audio.resample import resample
from melody_hf.audio.spectra import log_mel
from melody_hf.evaluation.embedders import load_embedder
from melody_hf.evaluation.musicality import scale_shares

PROMPTS = ("funk", "deep house", "boss fight, rock", "uplifting pop", "reggae", "synthwave")
LIFT_PROMPTS = (
    *PROMPTS,
    *("epic orchestral trailer", "gentle piano", "lo-fi hip hop", "bluegrass", "ambient"),
    *("string quartet", "swing jazz", "bossa nova", "trap", "acoustic guitar ballad"),
)
START, CUT, END = 20, 40, 50  # a recording is given from START to CUT, in seconds
OCTAVES = 62.5 * 2.0 ** np.arange(9)
ONSET_STEP = 0.005  # seconds


def excerpts(folders: list[Path]) -> Iterator[tuple[Audio, Audio]]:
    """Part of each recording, and its own continuation."""
    paths = sorted(path for folder in folders for path in folder.rglob("*.ogg"))
    for index in np.random.default_rng(0).permutation(len(paths)):
        audio = load_audio(paths[index])
        if audio.seconds > END and len(audio.samples) == 2:
            yield audio.excerpt(START, CUT), audio.excerpt(CUT, END)


def keeps_tempo(before: np.ndarray, after: np.ndarray) -> bool:
    """Within 3% of the tempo before, or of its half or its double."""
    old, new = estimate_beat(before, RATE), estimate_beat(after, RATE)
    if not old or not new:
        return False
    return any(abs(new.bpm * factor / old.bpm - 1) < 0.03 for factor in (0.5, 1, 2))


def keeps_key(before: np.ndarray, after: np.ndarray) -> bool:
    """The same scale, or a neighbour on the circle of fifths."""
    semitones = scale_shares(after).argmax() - scale_shares(before).argmax()
    return semitones % 12 in (0, 5, 7)


def balance(audio: Audio) -> np.ndarray:
    """In dB: the side against the mid, and then each octave."""
    left, right = audio.samples
    width = np.var(left - right) / np.var(left + right)
    hertz, power = welch(left + right, audio.sample_rate, nperseg=8192)
    bands = [power[(hertz > mid / 2**0.5) & (hertz <= mid * 2**0.5)].sum() for mid in OCTAVES]
    return 10 * np.log10(np.array([width, *bands]) + 1e-12)


def report_continuations(name: str, inputs: list[Audio], continuations: list[Audio]) -> None:
    tempos, keys, changes = 0, 0, []
    for given, after in zip(inputs, continuations, strict=True):
        tempos += keeps_tempo(to_mono(given), to_mono(after))
        keys += keeps_key(to_mono(given), to_mono(after))
        before = given.excerpt(given.seconds - 10, given.seconds)
        changes.append(np.abs(balance(after) - balance(before)))
    width, *octaves = np.median(changes, 0)
    report(f"{name}: keep the tempo, and the key", f"{tempos} and {keys} of {len(inputs)}")
    tone = f"{min(octaves):.1f} to {max(octaves):.1f} dB"
    report(f"{name}: change in width, and in each octave", f"{width:.1f} dB, {tone}")


def recordings(pipe: MeLoDyPipeline, args: argparse.Namespace) -> None:
    pairs = list(itertools.islice(excerpts(args.music), args.limit or 20))
    inputs = [given for given, _ in pairs]
    extensions, imitations = [], []
    for seed, given in enumerate(inputs):
        generator = seeded(seed)
        longer = Audio(pipe.extend(given, generator=generator).audios[0], given.sample_rate)
        extensions.append(longer.excerpt(given.seconds, longer.seconds))
        out = pipe(reference_audio=given, generator=generator)
        imitations.append(Audio(out.audios[0], out.sample_rate))
    report_continuations("Extensions", inputs, extensions)
    report_continuations("Their own continuations", inputs, [own for _, own in pairs])

    embedder = load_embedder(args.embedder)

    def directions(clips: list[Audio]) -> np.ndarray:
        means = np.array([embedder.analyse(to_mono(clip), RATE)[0].mean(0) for clip in clips])
        return means / np.linalg.norm(means, axis=1, keepdims=True)

    sources = directions(inputs)
    for name, clips in (("Extensions", extensions), ("Clips from a reference", imitations)):
        nearest = (directions(clips) @ sources.T).argmax(1)
        count = np.sum(nearest == np.arange(len(clips)))
        report(f"{name}: nearest to their own recording", f"{count} of {len(clips)}")


def seam_ratio(audio: np.ndarray, seam: float, bar: float) -> float:
    """The spectrum's change across 80 ms at `seam`, over its median one and two bars away."""
    mel = log_mel(torch.from_numpy(audio), RATE).numpy()  # 100 frames a second

    def change(seconds: float) -> float:
        frames = round(100 * seconds) + np.arange(-1, 2)
        return np.sqrt(np.square(mel[frames + 4] - mel[frames - 4]).mean())

    others = seam + bar * np.array([-2, -1, 1, 2])
    others = others[(others > 0.2) & (others < len(audio) / RATE - 0.2)]
    return change(seam) / np.median([change(seconds) for seconds in others])


def loops(pipe: MeLoDyPipeline, args: argparse.Namespace) -> None:
    """A section's start differs from other bar lines, so its plan is also played through twice."""
    for rate, channels in ((24_000, 1), (44_100, 2), (48_000, 2)):
        looped, played_through = [], []
        for seed, prompt in enumerate((2 * PROMPTS)[: args.limit], rate):
            layout = {"sample_rate": rate, "channels": channels}
            out = pipe(prompt, 8, loop=True, generator=seeded(seed), **layout)
            loop, plan = out.audios[0].mean(0), out.plans[0]
            bar = plan.beats_per_bar * 60 / plan.bpm
            thrice = resample(np.tile(loop, 3), rate, RATE)
            looped += [seam_ratio(thrice, turn * len(loop) / rate, bar) for turn in (1, 2)]
            twice = dataclasses.replace(plan, sections=2 * plan.sections)
            straight = pipe(prompt, plan=twice, generator=seeded(seed), **MONO)
            played_through.append(seam_ratio(straight.audios[0, 0], plan.duration, bar))
        figures = f"{np.median(looped):.2f} and {np.median(played_through):.2f}"
        report(f"Seams at {rate} Hz: looped, and played through", figures)


def onsets(audio: np.ndarray) -> np.ndarray:
    """How much the log-mel spectrum rises at each ONSET_STEP."""
    mel = log_mel(torch.from_numpy(audio), RATE, 512, round(ONSET_STEP * RATE), 64).numpy()
    rises = (mel[4:] - mel[:-4]).clip(min=0).mean(1)
    return np.pad(rises, 2)


def hits(pipe: MeLoDyPipeline, args: argparse.Namespace) -> None:
    """An onset is a peak in the top tenth of the curve. Other times show what chance gives."""
    prompts = (*PROMPTS, "epic orchestral trailer", "gentle piano")
    misses, by_chance = [], []
    for seed, prompt in enumerate(prompts[: args.limit]):
        times = np.random.default_rng(seed).uniform((5, 13), (9, 17)).round(1).tolist()
        out = pipe(prompt, 20, hits=times, generator=seeded(seed), **MONO)
        curve = onsets(out.audios[0, 0])
        peaks = ONSET_STEP * find_peaks(curve, np.quantile(curve, 0.9), distance=10)[0]
        misses += [np.abs(peaks - seconds).min() for seconds in times]
        by_chance += [np.abs(peaks - seconds).min() for seconds in np.arange(5, 17, 0.013)]
    count = np.sum(np.array(misses) <= 0.04)
    report("Hits within 40 ms of an onset", f"{count} of {len(misses)}")
    report("The furthest hit from an onset", f"{1000 * max(misses):.0f} ms")
    report("Other times within 40 ms of an onset", f"{np.mean(np.array(by_chance) <= 0.04):.2f}")


def level(audio: np.ndarray, start: float, end: float) -> tuple[float, float]:
    """The loudness in LUFS, and the mean level of the mel bands in dB, which rises as they fill."""
    excerpt = audio[:, round(start * RATE) : round(end * RATE)]
    fullness = log_mel(torch.from_numpy(excerpt[0]), RATE).mean() * 20 / np.log(10)
    return loudness_of(excerpt, RATE), float(fullness)


def lifts(pipe: MeLoDyPipeline, args: argparse.Namespace) -> None:
    """The 3 s after a hit against those before it, and the same seconds of a take with no hit."""
    changes = defaultdict(list)
    for seed, prompt in enumerate(LIFT_PROMPTS[: args.limit]):
        for name, times in (("With a hit", [6.0]), ("With none", None)):
            audio = pipe(prompt, 10, hits=times, generator=seeded(seed), **MONO).audios[0]
            changes[name].append(np.subtract(level(audio, 6, 9), level(audio, 3, 6)))
    for name, rows in changes.items():
        louder, fuller = np.transpose(rows)
        counts = np.sum(louder >= 1), np.sum(fuller >= 1), np.sum(np.maximum(louder, fuller) >= 1)
        report(
            f"{name}: 1 dB louder, fuller, either", "{}, {}, {} of {}".format(*counts, len(rows))
        )
        report(f"{name}: the medians", f"{np.median(louder):.1f} and {np.median(fuller):.1f} dB")


def layers(pipe: MeLoDyPipeline, args: argparse.Namespace) -> None:
    shifts = np.arange(-10, 11)  # up to less than half a sixteenth note
    lags, bass_shares = [], defaultdict(list)
    for seed, prompt in enumerate(PROMPTS[: args.limit]):
        outputs = pipe.layers(prompt, 10, generator=seeded(seed), **MONO)
        drums = onsets(outputs["drums"].audios[0, 0])
        for part, out in outputs.items():
            audio = out.audios[0, 0]
            curve = onsets(audio)
            agreements = [np.roll(curve, -shift) @ drums for shift in shifts]
            lags.append(1000 * ONSET_STEP * shifts[np.argmax(agreements)])
            power = np.abs(np.fft.rfft(audio)) ** 2
            is_bass = np.fft.rfftfreq(len(audio), 1 / RATE) < 300
            bass_shares[part].append(power[is_bass].sum() / power.sum())
    report("A layer's lag behind the drums", f"{min(lags):.0f} to {max(lags):.0f} ms")
    for part, shares in bass_shares.items():
        report(f"Share of the energy under 300 Hz: {part}", f"{np.median(shares):.2f}")


MEASURES = {measure.__name__: measure for measure in (recordings, loops, hits, lifts, layers)}


def main() -> None:
    parser = make_parser(__doc__, MEASURES)
    parser.add_argument("--music", type=Path, nargs="+", metavar="FOLDER")
    parser.add_argument("--embedder", help="YAMNet's ONNX file")
    parser.add_argument("--limit", type=int, help="at most so many pieces for each measure")
    args = parser.parse_args()
    if "recordings" in args.only and not (args.music and args.embedder):
        parser.error("recordings needs --music and --embedder. Give them, or use --only.")
    pipe = load_pipeline(args.model)
    for name in args.only:
        MEASURES[name](pipe, args)


if __name__ == "__main__":
    main()
