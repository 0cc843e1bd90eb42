"""Are fitted recordings exact in length, and can their joins be told from their own bar lines?

    python benchmarks/fitting.py --music FOLDER... [--only shorter loops]

It takes the first 20 recordings of one to six minutes, in a shuffled order. The beats that the
measures need come from `analyze`'s tracker, of which fitting knows nothing.

  seams        the spectrum's change across 80 ms at a join, over that one and two bars away
  mid-fade     the same in the middle of its fade
  uncut        the same at the two places in the input; bar lines, at the nearest one there
  sides        how far the two places' log spectra are apart within 0.1 s of the join
  beat error   by how much the beat that spans a join is too long or too short, where the tracker
               is sure of the beats around both places
"""

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from editing import seam_ratio
from harness import RATE, load_pipeline, make_parser, report, seeded

from melody_hf.analysis.beats import estimate_beat
from melody_hf.analysis.listener import listen
from melody_hf.analysis.spectrogram import spectrogram
from melody_hf.analysis.tracking import Pulse, find_bars, track
from melody_hf.audio.channels import to_mono
from melody_hf.audio.read import Audio, load_audio
from melody_hf.audio.spectra import log_mel
from melody_hf.fitting.report import Fit, Join

# The share of the recording's length, or else the seconds, and whether it is a loop.
CASES = {
    "shorter": (0.6, None, False),
    "longer": (1.5, None, False),
    "spots": (None, 30, False),
    "loops": (None, None, True),
    "short-loops": (None, 20, True),
}
REACH = 10  # seconds on each side of a seam
BAR_WITHOUT_BEAT = 2.0
SURE, SURE_BEATS = 0.5, 4  # the mean probability of so many beats on each side of a place

Figures = dict[str, list]


def recordings(folders: list[Path]) -> Iterator[Audio]:
    files = (path for folder in folders for path in folder.rglob("*"))
    paths = sorted(path for path in files if path.suffix in (".ogg", ".mp3", ".flac", ".wav"))
    for index in np.random.default_rng(0).permutation(len(paths)):
        if 60 <= (audio := load_audio(paths[index])).seconds <= 360:
            yield audio


def around(mono: np.ndarray, seconds: float, loop: bool = False) -> np.ndarray:
    """With that moment at REACH."""
    places = round(seconds * RATE) + np.arange(-REACH * RATE, REACH * RATE)
    return mono.take(places, mode="wrap" if loop else "clip")


def keeps_its_samples(given: Audio, result: np.ndarray, fit: Fit, loop: bool) -> bool:
    """Whether every sample that the report does not name is the input's own."""
    rate, length = given.sample_rate, result.shape[1]
    starts = [fit.joins[-1].resumes if loop else 0.0, *(join.resumes for join in fit.joins)]
    ends = [*(join.leaves for join in fit.joins), starts[0] if loop else given.seconds]
    runs = [given.excerpt(*run).samples for run in zip(starts, ends, strict=True)]
    expected = np.hstack([*runs, np.zeros_like(result)])[:, :length]
    differs = (expected != result).any(0)
    for join in fit.joins:
        differs[np.arange(*(round(each * rate) for each in join.changed)) % length] = False
    last_fade = round(0.05 * rate) if fit.ending < 0 else 0
    return not differs[: length - last_fade].any()


def measure_join(figures: Figures, join: Join, mono: np.ndarray, joined: np.ndarray) -> None:
    """The seam, and to compare: the input where it was cut, its bar line, and a blind cut."""
    left, resumed = around(mono, join.leaves), around(mono, join.resumes)
    beat = estimate_beat(left, RATE)
    bar = beat.beats_per_bar * 60 / beat.bpm if beat else BAR_WITHOUT_BEAT
    line = REACH + ((beat.first_beat - REACH + bar / 2) % bar - bar / 2 if beat else 0)
    figures["seams"].append(seam_ratio(joined, REACH, bar))
    fade = join.changed[1] - join.changed[0]
    figures["fades"].append(fade)
    figures["mid-fade"].append(seam_ratio(joined, REACH - fade / 2, bar))
    mels = log_mel(torch.from_numpy(np.stack([left, resumed])), RATE)
    figures["sides"].append(
        float(mels.diff(dim=0)[0, 100 * REACH - 10 :][:21].square().mean()) ** 0.5
    )
    figures["uncut"].append(np.mean([seam_ratio(each, REACH, bar) for each in (left, resumed)]))
    figures["bar lines"].append(seam_ratio(left, line, bar))
    elsewhere = around(mono, (join.leaves + len(mono) / RATE / 3) % (len(mono) / RATE))
    blind = np.concatenate([left[: REACH * RATE], elsewhere[REACH * RATE :]])
    figures["blind"].append(seam_ratio(blind, REACH, bar))

    def step(audio: np.ndarray) -> float:
        before, after = audio[(REACH - 1) * RATE : (REACH + 1) * RATE].reshape(2, -1).var(1)
        return abs(10 * np.log10((after + 1e-12) / (before + 1e-12)))

    figures["steps"].append(step(joined))
    figures["own steps"].append(step(left))
    figures["kinds"].append(join.kind)


def measure_beats(figures: Figures, join: Join, pulse: Pulse) -> None:
    places, numbers = [join.leaves, join.resumes], np.arange(len(pulse.beats))
    left, resumed = np.interp(places, pulse.beats, numbers)
    if (
        min(pulse.strengths[abs(numbers - at) <= SURE_BEATS].mean() for at in (left, resumed))
        < SURE
    ):
        return
    period = np.interp(left, numbers, np.gradient(pulse.beats))
    figures["beat errors"].append(1000 * period * abs(resumed - left - round(resumed - left)))
    downbeats = find_bars(pulse.accents)[1]
    [bars] = np.diff(np.interp([left, resumed], downbeats, np.arange(len(downbeats))))
    figures["whole bars"].append(abs(bars - round(bars)) < 1 / 16)


def report_case(name: str, figures: Figures) -> None:
    def count(key: str) -> str:
        return f"{sum(figures[key])} of {len(figures[key])}"

    def spread(*keys: str) -> str:
        quantiles = (np.quantile(figures[key], (0.5, 0.9)) for key in keys)
        return ", ".join(f"{median:.2f} ({high:.2f})" for median, high in quantiles)

    report(f"{name}: exact, or as a loop within 10%", count("lengths"))
    report(f"{name}: no other sample changed", count("kept"))
    report(f"{name}: joins", str(dict(Counter(figures["kinds"]))))
    report(f"{name}: seams, as median (ninth decile)", spread("seams"))
    report(f"{name}: uncut, bar lines, blind cuts", spread("uncut", "bar lines", "blind"))
    report(f"{name}: mid-fade, and the fade in seconds", spread("mid-fade", "fades"))
    report(f"{name}: sides", spread("sides"))
    report(f"{name}: level step in dB, and uncut", spread("steps", "own steps"))
    if any(figures["silence"]):
        report(f"{name}: silence added, in seconds", spread("silence"))
    if errors := figures["beat errors"]:
        figures["on beat"] = [error <= 20 for error in errors]
        report(f"{name}: beat error, in ms", spread("beat errors"))
        report(f"{name}: within 20 ms; whole bars", f"{count('on beat')}; {count('whole bars')}")


def main() -> None:
    parser = make_parser(__doc__, CASES)
    parser.add_argument("--music", type=Path, nargs="+", metavar="FOLDER", required=True)
    parser.add_argument("--limit", type=int, default=20, help="recordings; default: %(default)s")
    args = parser.parse_args()
    pipe = load_pipeline(args.model)
    cases: dict[str, Figures] = {name: defaultdict(list) for name in args.only}
    for seed, given in enumerate(itertools.islice(recordings(args.music), args.limit)):
        mono, rate = to_mono(given), given.sample_rate
        pulse = track(listen(spectrogram(mono), with_tune=False).beats)
        for name, figures in cases.items():
            share, seconds, loop = CASES[name]
            seconds = share * given.seconds if share else seconds
            out = pipe.fit(given, seconds, loop=loop, generator=seeded(seed))
            [samples], [fit] = out.audios, out.fits
            miss = abs(samples.shape[1] - round(seconds * rate)) if seconds else 0
            figures["lengths"].append(miss <= (0.1 * (seconds or 0) * rate if loop else 0))
            figures["kept"].append(keeps_its_samples(given, samples, fit, loop))
            figures["silence"].append(max(fit.ending, 0))
            result = to_mono(Audio(samples, rate))
            for join in {(join.leaves, join.resumes): join for join in fit.joins}.values():
                measure_join(figures, join, mono, around(result, join.at, loop))
                if pulse:
                    measure_beats(figures, join, pulse)
    for name, figures in cases.items():
        report_case(name, figures)


if __name__ == "__main__":
    main()
