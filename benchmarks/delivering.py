"""Are loops seamless, hits on time and layers their own parts? Does a long sheet survive a kill?

python benchmarks/delivering.py [--model M] [--rows loops hits layers sheet]
"""

import argparse
import dataclasses
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import torch
from editing import RATE, seam_ratio
from scipy.signal import find_peaks

from melody_hf.audio.resample import resample
from melody_hf.audio.spectra import log_mel, magnitudes
from melody_hf.cli.loading import load_pipeline
from melody_hf.music.chords import Chord
from melody_hf.music.plan import chords_in_beats

PROMPTS = ("funk", "deep house", "boss fight, rock", "uplifting pop", "reggae", "synthwave")
STEP = 0.005  # seconds between the values of an onset curve
BASS_HERTZ = 300


def seeded(seed):
    return torch.Generator().manual_seed(seed)


def mono(out):
    return resample(out.audios[0].mean(0), out.sample_rate, RATE)


def onsets(audio):
    """How much the log-mel spectrum rises at each STEP."""
    mel = log_mel(torch.from_numpy(audio), RATE, 512, round(STEP * RATE), 64).numpy()
    return np.pad((mel[4:] - mel[:-4]).clip(0).mean(1), 2)


def loops(pipe):
    """A section's start differs from other bar lines, so its plan is also played through twice."""
    for rate in (24_000, 44_100, 48_000):
        seams, others, jumps = [], [], []
        for seed, prompt in enumerate(2 * PROMPTS):
            form = {"sample_rate": rate, "channels": 1 + (rate > RATE)}
            out = pipe(prompt, 8, loop=True, generator=seeded(seed + rate), **form)
            loop, plan = out.audios[0], out.plans[0]
            thrice = resample(np.tile(loop.mean(0), 3), rate, RATE)
            bar = plan.beats_per_bar * 60 / plan.bpm
            seams += [seam_ratio(thrice, turn * loop.shape[1] / rate, bar) for turn in (1, 2)]
            twice = dataclasses.replace(plan, sections=2 * plan.sections)
            straight = mono(pipe(prompt, plan=twice, generator=seeded(seed + rate)))
            others.append(seam_ratio(straight, plan.duration, bar))
            near = np.abs(np.diff(np.roll(loop, rate // 100, -1)[:, : rate // 50]))
            jumps.append(near[:, rate // 100 - 1].max() / near.max())
        print(
            f"loops at {rate}: seam ratio {np.median(seams):.2f}, at most {max(seams):.2f};",
            end=" ",
        )
        print(f"played through {np.median(others):.2f}, at most {max(others):.2f};", end=" ")
        print(f"the join's step is at most {max(jumps):.2f} of the largest within 10 ms")


def hits(pipe):
    """An onset is a peak in the top tenth of the curve. Other times show what chance would give."""
    misses, by_chance, is_on_beat = [], [], []
    for seed, prompt in enumerate((*PROMPTS, "epic orchestral trailer", "gentle piano")):
        times = np.round(np.random.default_rng(seed).uniform((5, 13), (9, 17)), 1)
        out = pipe(prompt, 20, hits=list(times), generator=seeded(seed))
        curve, beats = onsets(mono(out)), np.diff(times, prepend=0) * out.bpms[0] / 60
        is_on_beat += list(np.abs(beats - beats.round()) * 60 / out.bpms[0] < 0.02)
        peaks = find_peaks(curve, np.quantile(curve, 0.9), distance=10)[0] * STEP
        misses += [np.abs(peaks - at).min() for at in times]
        by_chance += [np.abs(peaks - at).min() <= 0.04 for at in np.arange(5, 17, 0.013)]
    print(
        f"hits: {np.sum(np.array(misses) <= 0.04)} of {len(misses)} within 40 ms of an onset,",
        end=" ",
    )
    print(f"in ms {(1000 * np.array(misses)).round().astype(int)};", end=" ")
    close = np.array(misses)[is_on_beat] <= 0.04
    print(f"of those that the tempo put on a beat, {close.sum()} of {len(close)};", end=" ")
    print(f"other times: {np.mean(by_chance):.2f}")


def chord_fit(audio, plan):
    """The share of the pitched energy from 100 Hz to 2 kHz that is on the plan's chord."""
    power = magnitudes(torch.from_numpy(audio), 4096, 480).numpy() ** 2
    hertz = np.fft.rfftfreq(4096, 1 / RATE)
    kept = (hertz > 100) & (hertz < 2000)
    classes = np.round(12 * np.log2(hertz[kept] / 440) + 9).astype(int) % 12
    shares = []
    for start, end, chord in chords_in_beats(plan):
        frames = power[round(start * 3000 / plan.bpm) : round(end * 3000 / plan.bpm), kept].sum(0)
        if isinstance(chord, Chord) and frames.any():
            shares.append(frames[np.isin(classes, chord.classes)].sum() / frames.sum())
    return np.mean(shares)


def character(audio, plan):
    """The share of its energy in the bass, and its fit to the chords."""
    power = np.abs(np.fft.rfft(audio)) ** 2
    return power[: BASS_HERTZ * len(audio) // RATE].sum() / power.sum(), chord_fit(audio, plan)


def layers(pipe):
    lags, fits, characters = {}, [], {}
    for seed, prompt in enumerate(PROMPTS):
        mix = pipe(prompt, 10, generator=seeded(seed))
        parts = {p: mono(out) for p, out in pipe.layers(prompt, 10, generator=seeded(seed)).items()}
        plan, drums = mix.plans[0], onsets(parts["drums"])
        fits.append([chord_fit(audio, plan) for audio in (sum(parts.values()), mono(mix))])
        for part, audio in parts.items():
            characters.setdefault(part, []).append(character(audio, plan))
            shifts = np.arange(-10, 11)  # less than half a sixteenth note
            agreement = [np.roll(onsets(audio), -shift) @ drums for shift in shifts]
            lags.setdefault(part, []).append(1000 * STEP * shifts[np.argmax(agreement)])
    for part, own in characters.items():
        low, fit = np.median(own, 0)
        print(f"{part}: lags behind the drums {np.array(lags[part]).astype(int)} ms;", end=" ")
        print(f"{low:.2f} of its energy under {BASS_HERTZ} Hz, {fit:.2f} on the chord")
    print("on the chord: the layers' sum {:.2f}, the mix {:.2f}".format(*np.mean(fits, 0)))


def sheet(pipe):
    """200 rows, killed after 40, and run again."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        rows = [f'{n}.flac,"{PROMPTS[n % len(PROMPTS)]}",2,{n}' for n in range(200)]
        (folder / "cues.csv").write_text("\n".join(["file,prompt,duration,seed", *rows]))
        command = [sys.executable, "-m", "melody_hf", "generate", "--model", str(pipe.folder)]
        command += ["--sheet", str(folder / "cues.csv"), "-o", str(folder)]
        for limit in (40, None):
            before, memory = {p: p.stat().st_mtime_ns for p in folder.glob("[0-9]*.flac")}, {}
            with psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as run:
                while run.poll() is None:
                    count = len(list(folder.glob("[0-9]*.flac")))
                    if len(before) < count < 200:
                        memory[count // 40 * 40] = round(run.memory_info().rss / 1e6)
                    if limit and count >= limit:
                        run.kill()
                    time.sleep(0.3)
            untouched = sum(p.stat().st_mtime_ns == stamp for p, stamp in before.items())
            print(f"sheet: {len(list(folder.glob('[0-9]*.flac')))} files;", end=" ")
            print(f"{untouched} of {len(before)} earlier ones untouched; MB by row: {memory}")


if __name__ == "__main__":
    ROWS = {row.__name__: row for row in (loops, hits, layers, sheet)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--model", default="melody-small")
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=list(ROWS))
    args = parser.parse_args()
    pipeline = load_pipeline(args.model)
    pipeline.set_progress_bar_config(disable=True)
    for row in args.rows:
        ROWS[row](pipeline)
