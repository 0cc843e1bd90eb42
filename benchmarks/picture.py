"""Draw a piece of the corpus: its plan above its spectrogram.

python benchmarks/picture.py CORPUS/000012-pop.flac docs/piece.png
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from melody_hf import Plan
from melody_hf.audio.read import load_audio
from melody_hf.music.plan import PARTS, melody_in_beats


def main(piece: Path, picture: Path) -> None:
    plan, audio = Plan.load(piece.with_suffix(".plan.toml")), load_audio(piece)
    figure, (parts, tune, sound) = plt.subplots(
        3, figsize=(12, 6), sharex=True, height_ratios=(2, 1, 3), layout="constrained"
    )
    figure.suptitle(f"{piece.stem}: {plan.key}, {plan.time_signature}, {plan.bpm:g} bpm")
    for section in plan.sections:
        chords = " | ".join(section.chords.split(" | ")[:4])
        parts.text(section.start + 0.2, -1.9, f"{section.name}\n{chords}", size=7, va="top")
        for row, part in enumerate(PARTS):
            if names := section.parts.get(part):
                parts.barh(row, section.end - section.start - 0.2, left=section.start, fc="#cde")
                parts.text(section.start + 0.2, row, ",\n".join(names[:2]), size=6, va="center")
    parts.set(yticks=range(len(PARTS)), yticklabels=PARTS, ylim=(len(PARTS) - 0.5, -2))
    starts, lengths, pitches = np.array(list(melody_in_beats(plan))).T
    tune.hlines(pitches, starts * 60 / plan.bpm, (starts + lengths) * 60 / plan.bpm)
    tune.set(ylabel="tune (MIDI)")
    mono = audio.samples.mean(0)
    sound.specgram(mono, NFFT=2048, Fs=audio.sample_rate, cmap="magma", vmin=-110, vmax=-35)
    sound.set(yscale="log", ylim=(30, audio.sample_rate / 2), xlabel="seconds", ylabel="Hz")
    figure.savefig(picture, dpi=90)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
