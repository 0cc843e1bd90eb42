"""Does a checkpoint play what it is asked for? Each figure is a share of trials.

    python benchmarks/following.py --embedder yamnet.onnx [--only chords key melody] [--seed N]

A trial is judged by the sound, and not by what the pipeline says of it. Only `guest` needs the
embedder.
"""

import itertools
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mido
import numpy as np
import signals
from harness import RATE, load_pipeline, make_parser, report, seeded

from melody_hf import MeLoDyPipeline, Plan
from melody_hf.evaluation.embedders import load_embedder

# These are paired off in order.
STYLES = ("pop", "country", "reggae", "acoustic guitar", "synthwave", "grand piano")
TEMPOS = (96, 112, 78, 88, 104, 72)
CHORDS = ("Am F C G", "Eb Cm Ab Bb", "Bm G D F#", "E A C#m B", "Fm Db Bbm C", "Gm Eb F D")
KEYS = ("Eb major", "F# minor", "B major", "D minor", "Ab major", "E minor")
TUNES = 3 * (  # MIDI pitches, one a beat
    (64, 67, 69, 72, 71, 67, 64, 62, 60, 64, 67, 65, 62, 71, 72, 72),
    (70, 73, 77, 75, 73, 72, 70, 65, 66, 70, 73, 72, 69, 65, 70, 70),
)
BANDS = ("rock", "funk", "house", "hip hop", "blues", "disco")
GUESTS = {  # and their AudioSet labels
    "trumpet": "Trumpet",
    "flute": "Flute",
    "violin": "Violin, fiddle",
    "banjo": "Banjo",
    "organ": "Organ",
    "marimba": "Marimba, xylophone",
}


@dataclass
class Player:
    """Gives each clip the next seed."""

    pipe: MeLoDyPipeline
    seed: int
    embedder: str | None

    def with_plan(self, prompt: str, seconds: float, **options: Any) -> tuple[np.ndarray, Plan]:
        self.seed += 1
        options |= {"sample_rate": RATE, "channels": 1, "generator": seeded(self.seed)}
        out = self.pipe(prompt, seconds, **options)
        return out.audios[0, 0], out.plans[0]

    def __call__(self, prompt: str, seconds: float, **options: Any) -> np.ndarray:
        return self.with_plan(prompt, seconds, **options)[0]


def pitch_class(name: str) -> int:
    """Of the note with which a chord's or a key's name starts."""
    accidental = {"#": 1, "b": -1}.get(name[1:2], 0)
    return ("C D EF G A B".index(name[0]) + accidental) % 12


def write_tune(pitches: tuple[int, ...], bpm: int, path: Path) -> None:
    track = mido.MidiTrack([mido.MetaMessage("set_tempo", tempo=mido.bpm2tempo(bpm))])
    for pitch in pitches:
        track.append(mido.Message("note_on", note=pitch, velocity=90))
        track.append(mido.Message("note_off", note=pitch, time=480))
    mido.MidiFile(ticks_per_beat=480, tracks=[track]).save(path)


def chords(play: Player) -> Iterator[bool]:
    """A bar's best-fitting triad is the one asked for."""
    for style, bpm, progression in zip(STYLES, TEMPOS, CHORDS, strict=True):
        names, bar = progression.split(), 4 * 60 / bpm
        audio = play(style, 8 * bar, bpm=bpm, time_signature="4/4", chords=" | ".join(names))
        profiles = signals.span_means(signals.chroma(audio), bar)
        for profile, name in zip(profiles, itertools.cycle(names)):
            third = 3 if name.endswith("m") else 4
            yield signals.best_triad(profile) == (pitch_class(name), third)


def key(play: Player) -> Iterator[bool]:
    """A clip's best-fitting scale is that of the key in its prompt."""
    for turn in range(2):
        for style, name in zip(STYLES, np.roll(KEYS, turn), strict=True):
            profile = signals.chroma(play(f"{style} in {name}", 16)).mean(0)
            to_relative_major = 3 if name.endswith("minor") else 0
            yield signals.best_scale(profile) == (pitch_class(name) + to_relative_major) % 12


def melody(play: Player) -> Iterator[bool]:
    """A note of a MIDI tune is the strongest pitch class in the tune's range."""
    for style, bpm, tune in zip(STYLES, TEMPOS, TUNES, strict=True):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "tune.mid")
            write_tune(tune, bpm, path)
            audio = play(style, len(tune) * 60 / bpm, melody=path)
        hertz = [440 * 2 ** ((pitch - 69) / 12) for pitch in (min(tune) - 1, max(tune) + 1)]
        profiles = signals.span_means(signals.chroma(audio, *hertz), 60 / bpm)
        for profile, pitch in zip(profiles, tune, strict=True):
            yield profile.argmax() == pitch % 12


def metre(play: Player) -> Iterator[bool]:
    """The harmony changes more on the bar lines of its own metre than on those of the other."""
    for style, bpm in zip(STYLES, TEMPOS, strict=True):
        for own, other in ((3, 4), (4, 3)):
            audio = play(style, 36 * 60 / bpm, bpm=bpm, time_signature=f"{own}/4")
            profiles = signals.span_means(signals.chroma(audio), 60 / bpm)
            profiles /= profiles.sum(1, keepdims=True) + 1e-9
            changes = np.abs(np.diff(profiles, axis=0)).sum(1)
            yield changes[own - 1 :: own].mean() > changes[other - 1 :: other].mean()


def ending(play: Player) -> Iterator[bool]:
    """The music goes on until 4 s from the end, closes on the tonic, and dies away by 20 dB."""
    for style, name in zip(STYLES + BANDS, 2 * KEYS, strict=True):
        audio = play(f"{style} in {name}", 20, ending="final")
        usual = np.median(signals.levels(audio, 2))
        goes_on = signals.levels(audio[: -4 * RATE], 2)[-4:].min() > usual - 10
        is_audible = signals.levels(audio, 0.1) > usual - 20
        end = (np.flatnonzero(is_audible)[-1] + 1) * RATE // 10
        root, _ = signals.best_triad(signals.chroma(audio[end - RATE // 2 : end]).mean(0))
        yield goes_on and root == pitch_class(name) and not is_audible[-3:].any()


def form(play: Player) -> Iterator[bool]:
    """A section that returns correlates better with its first time than with the other theme."""
    for style in STYLES + BANDS:
        audio, plan = play.with_plan(style, 90, form="intro verse chorus verse chorus outro")
        bands, rate = signals.log_bands(audio), signals.FRAME_RATE
        verse, chorus, verse_again, chorus_again = (
            bands[round(rate * section.start) : round(rate * section.end)]
            for section in plan.sections[1:5]
        )
        same = min(map(signals.correlation, (verse, chorus), (verse_again, chorus_again)))
        different = max(map(signals.correlation, (verse, verse_again), (chorus, chorus_again)))
        yield same > max(different, 0) + 0.15


def pace(play: Player) -> Iterator[bool]:
    """The fast clip is 15% faster than the slow one, and each has a pulse at its plan's tempo."""
    for style in STYLES + BANDS:
        clips = [play.with_plan(f"{word} {style}", 10) for word in ("slow", "fast")]
        slow, fast = (plan.bpm for _, plan in clips)
        have_pulses = all(
            signals.pulse_at(audio, plan.bpm) > signals.pulse_at(audio, 1.13 * plan.bpm)
            for audio, plan in clips
        )
        yield have_pulses and fast > 1.15 * slow


def mood(play: Player) -> Iterator[bool]:
    """The sad clip is more in the minor than the happy one."""
    for style in STYLES + BANDS:
        sad, happy = (play(f"{word} {style}", 16) for word in ("sad", "happy"))
        yield signals.minorness(sad) > signals.minorness(happy)


def no_drums(play: Player) -> Iterator[bool]:
    """Percussive sound falls to under a half, and the music goes on."""
    for band in BANDS:
        with_drums, without = play(band, 10), play(f"{band}, no drums", 10)
        is_halved = signals.percussive_share(without) < signals.percussive_share(with_drums) / 2
        yield is_halved and np.median(signals.levels(without, 1)) > -35


def guest(play: Player) -> Iterator[bool]:
    """The tagger tells which of six instruments has joined a band, and the band's drums go on."""
    tagger = load_embedder(play.embedder)
    columns = [tagger.labels.index(label) for label in GUESTS.values()]
    for band in BANDS:
        clips = [play(f"{band} with {name}", 10) for name in GUESTS]
        chances = np.array([tagger.analyse(audio, RATE)[1].mean(0)[columns] for audio in clips])
        scores = np.log(chances + 1e-6)
        picks = (scores - scores.mean(0)).argmax(1)
        usual_drums = signals.percussive_share(play(band, 10))
        for index, audio in enumerate(clips):
            yield picks[index] == index and signals.percussive_share(audio) > 0.3 * usual_drums


# A measure with few trials runs several rounds, each with new seeds.
ROUNDS = {chords: 1, key: 2, melody: 1, metre: 2, ending: 2, form: 1}
ROUNDS |= {pace: 2, mood: 3, no_drums: 4, guest: 1}
MEASURES = {measure.__name__: measure for measure in ROUNDS}


def main() -> None:
    parser = make_parser(__doc__, MEASURES)
    parser.add_argument("--embedder", help="YAMNet's ONNX file")
    parser.add_argument("--seed", type=int, default=0, help="the clips take the seeds after it")
    parser.add_argument("--limit", type=int, help="at most so many trials of each measure")
    args = parser.parse_args()
    if "guest" in args.only and not args.embedder:
        parser.error("guest needs --embedder. Give it, or choose other measures with --only.")
    pipe = load_pipeline(args.model)
    for name in args.only:
        measure, play = MEASURES[name], Player(pipe, args.seed, args.embedder)
        rounds = (trial for _ in range(ROUNDS[measure]) for trial in measure(play))
        trials = list(itertools.islice(rounds, args.limit))
        report(name, f"{np.mean(trials):.2f} of {len(trials)}")


if __name__ == "__main__":
    main()
