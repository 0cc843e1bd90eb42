"""Each genre's long-term spectrum, crest factor and stereo width, beside real recordings'.

python benchmarks/production.py CORPUS [FOLDER ...]

CORPUS was made by `melody-hf corpus --whole`. Its stereo pieces are grouped by genre, and its
recordings by source. Each FOLDER of other music is one more row. Figures are medians, in dB, over
30 s from the middle of each file.
"""

import json
import sys
from collections import defaultdict
from pathlib import Path

import numpy as np

from melody_hf.audio.read import load_audio
from melody_hf.corpus import load_styles
from melody_hf.corpus.pieces.genre import genre_of
from melody_hf.corpus.studio.mastering import OCTAVES, octave_levels

FILES_A_ROW = 20


def measure(path: Path) -> list[float] | None:
    audio = load_audio(path)
    rate, length = audio.sample_rate, audio.samples.shape[1]
    if len(audio.samples) != 2 or length < 20 * rate:
        return None
    start = max(0, length // 2 - 15 * rate)
    left, right = audio.samples[:, start : start + 30 * rate]
    mid, side = (left + right) / 2, (left - right) / 2
    ratios = np.abs(mid).max() / mid.std(), side.std() / mid.std() + 1e-4
    return [*octave_levels(mid, rate), *(20 * np.log10(ratios))]


def main(corpus: Path, *others: Path) -> None:
    groups = defaultdict(list)
    for line in (corpus / "metadata.jsonl").read_text(encoding="utf-8").splitlines():
        row = json.loads(line)
        if "style" not in row:
            groups[f"real: {row['tags'][-1]}"].append(corpus / row["file_name"])
        elif row["file_name"].endswith(".flac"):
            groups[genre_of(load_styles()[row["style"]]).name].append(corpus / row["file_name"])
    groups |= {f"real: {folder.name}": sorted(folder.rglob("*.ogg")) for folder in others}
    print("| | Files |", *(f"{hertz:.0f} Hz |" for hertz in OCTAVES), "Crest | Side |")
    for name, files in sorted(groups.items()):
        if figures := [each for each in map(measure, files[:FILES_A_ROW]) if each]:
            print(f"| {name} | {len(figures)} |", *(f"{x:.0f} |" for x in np.median(figures, 0)))


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
