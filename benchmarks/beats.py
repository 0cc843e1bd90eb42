"""Check `estimate_beat` against a prepared corpus, whose beats are known.

    python benchmarks/beats.py PREPARED_CORPUS

Each clip loses a random 0 to 8 s from its start. The phase is judged at its end, where a
continuation would begin.
"""

import argparse

import numpy as np

from melody_hf.analysis.beats import Beat, estimate_beat
from melody_hf.data import PreparedDataset


def distance(seconds: float, period: float) -> float:
    return abs((seconds + period / 2) % period - period / 2)


def judge(found: Beat, truth: Beat, start: float, end: float) -> dict[str, bool]:
    ratio = min((0.5, 1, 2), key=lambda ratio: abs(np.log(found.bpm / truth.bpm / ratio)))
    first, period = start + found.first_beat, 60 / found.bpm
    last = first + (end - first) // period * period
    return {
        "Tempo within 0.3%, or its half or double": abs(found.bpm / truth.bpm / ratio - 1) < 0.003,
        "Tempo within 0.3%": abs(found.bpm / truth.bpm - 1) < 0.003,
        "Last beat within 15 ms": distance(last - truth.first_beat, 60 / truth.bpm / max(ratio, 1))
        < 0.015,
        "Metre": found.beats_per_bar == truth.beats_per_bar,
        "Downbeat": distance(first - truth.first_beat, truth.beats_per_bar * 60 / truth.bpm) < 0.06,
    }


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder")
    parser.add_argument("--clips", type=int, default=200)
    args = parser.parse_args()
    dataset, rng = PreparedDataset(args.folder), np.random.default_rng(0)
    rate = dataset.sample_rate
    indices = [index for index in range(0, len(dataset), 2) if dataset.beat(index)][: args.clips]
    results = []
    for index in indices:
        start = int(rng.uniform(0, 8) * rate)
        if found := estimate_beat(dataset.audio(index, start), rate):
            results.append(
                judge(found, dataset.beat(index), start / rate, dataset.lengths[index] / rate)
            )
    print(f"Found a pulse in {len(results)} of {len(indices)} clips. Of those:")
    for name in results[0]:
        print(f"| {name} | {np.mean([result[name] for result in results]):.0%} |")


if __name__ == "__main__":
    main()
