"""Does `extend` keep a real recording's width, tone, tempo and key, and is a reference followed?

python benchmarks/recordings.py FOLDER... --embedder yamnet.onnx [--model M] [--count 20] [--seed 0]
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from editing import RATE, keeps_key, keeps_tempo
from scipy.signal import welch

from melody_hf.analysis.beats import estimate_beat
from melody_hf.audio.channels import to_mono
from melody_hf.audio.read import Audio, load_audio
from melody_hf.cli.loading import load_pipeline
from melody_hf.evaluation.embedders import load_embedder

START, CUT, END = 20, 40, 50  # seconds of each recording
OCTAVES = 62.5 * 2.0 ** np.arange(9)


def levels(audio):
    """In dB: the side against the mid, and then each octave."""
    left, right = audio.samples
    hertz, power = welch(left + right, audio.sample_rate, nperseg=8192)
    bands = [
        power[(hertz > centre / 2**0.5) & (hertz <= centre * 2**0.5)].sum() for centre in OCTAVES
    ]
    return 10 * np.log10(np.array([np.var(left - right) / np.var(left + right), *bands]) + 1e-12)


def excerpts(folders, count):
    paths = sorted(path for folder in folders for path in Path(folder).rglob("*.ogg"))
    for index in np.random.default_rng(0).permutation(len(paths)):
        audio = load_audio(paths[index])
        if count and audio.seconds > END and len(audio.samples) == 2:
            count -= 1
            yield audio.excerpt(START, CUT), audio.excerpt(CUT, END)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folders", nargs="+")
    parser.add_argument("--embedder", required=True)
    parser.add_argument("--model", default="melody-small")
    parser.add_argument("--count", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    pipe, embedder = load_pipeline(args.model), load_embedder(args.embedder)
    pipe.set_progress_bar_config(disable=True)

    found, embeddings = {"extend": [], "their own": []}, []
    for seed, (given, own) in enumerate(excerpts(args.folders, args.count), args.seed):
        generator = torch.Generator().manual_seed(seed)
        longer = Audio(pipe.extend(given, generator=generator).audios[0], given.sample_rate)
        before, heard = given.excerpt(given.seconds - 10, given.seconds), to_mono(given)
        beat = estimate_beat(heard, RATE)
        for name, after in (
            ("extend", longer.excerpt(given.seconds, longer.seconds)),
            ("their own", own),
        ):
            kept = (
                bool(beat) and keeps_tempo(to_mono(after), beat.bpm),
                keeps_key(to_mono(after), heard),
            )
            found[name].append([*kept, *np.abs(levels(after) - levels(before))])
        alike = pipe(reference_audio=given, generator=generator).audios[0, 0]
        sounds = heard, alike, to_mono(longer.excerpt(given.seconds, longer.seconds))
        embeddings.append([embedder.analyse(audio, RATE)[0].mean(0) for audio in sounds])
    for name, rows in found.items():
        (tempo, key), (width, *octaves) = np.sum(rows, 0)[:2], np.median(rows, 0)[2:]
        print(
            f"{name}: tempo {tempo:.0f}, key {key:.0f}; median change in dB: width {width:.1f},",
            end=" ",
        )
        print("octaves from 62 Hz", np.round(octaves, 1))
    inputs, *made = (x / np.linalg.norm(x, axis=1, keepdims=True) for x in np.stack(embeddings, 1))
    for name, results in zip(("as a reference", "extended"), made, strict=True):
        is_nearest = (results @ inputs.T).argmax(1) == range(len(results))
        print(f"nearest to its own recording, {name}: {is_nearest.sum()}")


if __name__ == "__main__":
    main()
