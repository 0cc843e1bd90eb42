"""How well does `analyze` read a recording? It needs `pip install librosa mir_eval`.

    python benchmarks/analysis.py --midi FOLDER --soundfont FILE
    python benchmarks/analysis.py --produced FOLDER...
    python benchmarks/analysis.py --catalogued SOURCES

--midi plays MIDI files. --produced takes recordings that have a MIDI file of the same name.
--catalogued takes the gathered recordings that have a tempo in their catalogue, and keeps that
tempo from their first sound. Every second one of --midi and --catalogued drifts in tempo. Many
MIDI files state a wrong key, so their `scale` and `key` mean little.

  beats, downbeats  F-measure within 70 ms, beside that of librosa's tracker
  any level         the best of the beats' F-measures at the true tempo, its half and its double
  tune              F-measure of notes with the right pitch class that start within 80 ms, and the
                    share of the true notes that are found so. The true tune is the lead's top line.
  sections          F-measure of their starts within 0.5 s, beside a cut every eight bars
  scale             the key has the right notes; `key` also needs the right tonic
  chords            the share of the time with the right root and third, where there is a triad
"""

import argparse
import itertools
import warnings
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import librosa
import mido
import mir_eval
import numpy as np
from harness import RATE, report
from scipy.signal import correlate

from melody_hf.analysis.hearing import Heard, hear
from melody_hf.audio.channels import to_mono
from melody_hf.audio.read import load_audio
from melody_hf.audio.resample import resample
from melody_hf.corpus.sources.manifest import Library
from melody_hf.corpus.sources.recordings import catalogue_entry, list_recordings
from melody_hf.music.chords import Chord
from melody_hf.music.keys import parse_key
from melody_hf.music.plan import Plan, Section, chords_in_beats, melody_in_beats, sections_in_beats
from melody_hf.music.score import Score, is_saved_score
from melody_hf.music.score_beats import bar_lines

HOP = 120  # of the onset curves that align a recording with its beats
Case = tuple[str, np.ndarray, Score]  # its group, its samples, and the truth on its played beats


def drift(number: int, depth: float) -> tuple[str, np.ndarray, np.ndarray]:
    """A group, and written seconds with the seconds at which they are played."""
    written, rng = np.arange(-20, 900, 0.05), np.random.default_rng(number)
    waves = np.sin(2 * np.pi * (written[:, None] / rng.uniform([6, 15], [15, 40]) + rng.random(2)))
    played = np.cumsum(1 + number % 2 * depth * waves @ [0.4, 0.6]) * 0.05
    return "drifting" if number % 2 else "as written", written, played - played[400]


def from_midi(folder: Path, soundfont: Path, seconds: float) -> Iterator[Case]:
    import fluidsynth

    synth = fluidsynth.Synth(gain=0.3, samplerate=RATE)
    synth.sfload(str(soundfont), 1)
    for number, path in enumerate(sorted(folder.glob("*.mid"))):
        try:
            score, messages = Score.load(path), list(mido.MidiFile(path, clip=True))
        except (ValueError, OSError, mido.KeySignatureError):
            continue
        group, *warp = drift(number, depth=0.12)
        times = np.interp(np.cumsum([message.time for message in messages]), *warp)
        blocks, length = [], 0
        synth.system_reset()
        for time, message in zip(times[times < seconds], messages, strict=False):
            if (missing := round(time * RATE) - length) > 0:
                blocks.append(synth.get_samples(missing).reshape(-1, 2).mean(1) / 32768)
                length += missing
            if message.type == "pitchwheel":
                synth.pitch_bend(message.channel, message.pitch)
            elif message.type in ("note_on", "note_off", "control_change", "program_change"):
                send = {"note_on": synth.noteon, "control_change": synth.cc}.get(message.type)
                if message.type == "note_off":
                    synth.noteoff(message.channel, message.note)
                else:
                    (send or synth.program_change)(message.channel, *message.bytes()[1:])
        beats = np.interp(np.array(score.beats)[: 4 * round(seconds)], *warp)
        beats = np.append(beats, beats[-1] + 1 + np.arange(len(score.beats) - len(beats)))
        yield group, np.concatenate(blocks).astype(np.float32), Score([], score.plan, beats)


def produced(folders: list[Path], seconds: float) -> Iterator[Case]:
    files = sorted(path for folder in folders for path in folder.iterdir())
    scores = {path.stem: path for path in files if path.suffix == ".mid"}
    for path in files:
        if path.suffix in (".ogg", ".flac", ".wav", ".mp3") and path.stem in scores:
            mono = to_mono(load_audio(path).excerpt(0, seconds))
            score = Score.load(scores[path.stem])
            late = 0 if is_saved_score(scores[path.stem].read_bytes()) else lag(mono, score)
            yield "produced", mono, Score([], score.plan, np.add(score.beats, late))


def lag(mono: np.ndarray, score: Score) -> float:
    """Up to 2 s. The pitch classes find it roughly, since onsets alone fit any beat as well."""
    times, reach = np.arange(len(mono) // HOP + 1) * HOP / RATE, 2 * RATE // HOP
    classes, starts = np.zeros((12, len(times))), np.zeros(len(times) + 1)
    for staff in score.staves:
        for start, length, pitch, _ in staff.notes:
            first, last = np.searchsorted(times, [start, start + min(length, 1)])
            classes[pitch % 12, first:last] += staff.part != "drums"
            starts[first] += 1

    def likeness(heard: np.ndarray, written: np.ndarray) -> np.ndarray:
        return correlate(np.pad(heard - heard.mean(), reach), written**0.5, "valid")

    chroma = librosa.feature.chroma_stft(y=mono, sr=RATE, hop_length=HOP, tuning=0)
    onsets = librosa.onset.onset_strength(y=mono, sr=RATE, hop_length=HOP, n_fft=512)
    lags = np.arange(-reach, reach + 1) * HOP / RATE
    rough = lags[sum(map(likeness, chroma, classes)).argmax()] if classes.any() else 0
    return lags[np.where(abs(lags - rough) < 0.15, likeness(onsets, starts[:-1]), -np.inf).argmax()]


def catalogued(sources: Path, seconds: float) -> Iterator[Case]:
    """Bar 1 is taken to start at the first sound, and to be in 4/4 unless it is a waltz's."""
    numbers, recordings = itertools.count(), list_recordings(Library(sources))
    for index in np.random.default_rng(0).permutation(len(recordings)):
        entry = catalogue_entry(recordings[index])
        if not (entry and 60 <= (bpm := entry["bpm"] or 0) <= 200):
            continue
        mono = to_mono(load_audio(recordings[index].path).excerpt(0, 1.1 * seconds))
        first = np.argmax(np.abs(mono) > 0.05 * mono.std()) / RATE
        onsets = librosa.onset.onset_strength(y=mono, sr=RATE, hop_length=HOP, n_fft=512)
        beats = np.arange(first, len(mono) / RATE - 1, 60 / bpm)
        offsets = np.arange(-0.02, 30 / bpm - 0.03, 0.005)
        strengths = onsets[((beats + offsets[:, None]) * RATE / HOP).astype(int)].mean(1)
        if offsets[strengths.argmax()] > 0.04 or strengths.max() < 2 * np.median(strengths):
            continue
        group, written, played = drift(next(numbers), depth=0.06)  # as a tape would, with its pitch
        places = np.interp(np.arange(round(seconds * RATE)) / RATE, played, written) * 4 * RATE
        warped = resample(mono, RATE, 4 * RATE).take(places.round().astype(int), mode="clip")
        metre = 3 if "waltz" in (entry["title"] + entry["description"]).lower() else 4
        plan = Plan(bpm, None, f"{metre}/4", [Section(None, (len(beats) - 1) / metre)])
        yield group, warped, Score([], plan, np.interp(beats, written, played))


def triads(score: Score, times: np.ndarray) -> np.ndarray:
    """A number for each root and third, or -1 where there is no triad."""
    found, beats = np.full(len(times), -1), score.beats_at(times)
    for start, end, chord in chords_in_beats(score.plan):
        intervals = set(chord.intervals) if isinstance(chord, Chord) else set()
        if 7 in intervals and intervals & {3, 4}:
            found[(start <= beats) & (beats < end)] = 2 * chord.root + (4 in intervals)
    return found


def beat_scores(mono: np.ndarray, true: Score, heard: Heard) -> Iterator[tuple[str, float]]:
    sounding = np.flatnonzero(np.abs(mono) > 0.05 * mono.std()) / RATE

    def f_measure(expected: np.ndarray, found: np.ndarray) -> float:
        inside = (t[(t > sounding[0] - 0.1) & (t < sounding[-1])] for t in (expected, found))
        return mir_eval.beat.f_measure(*inside)

    beats = np.array(true.beats)
    levels = beats, beats[::2], beats[1::2], true.seconds_at(np.arange(2 * len(beats)) / 2)
    public = librosa.beat.beat_track(y=mono, sr=RATE, units="time")[1]
    for name, found in (("beats", heard.beats), ("librosa's beats", public)):
        yield name, f_measure(beats, found)
        yield f"{name}, any level", max(f_measure(level, found) for level in levels)
    yield "downbeats", f_measure(true.seconds_at(bar_lines(true.plan)), heard.downbeats)


def note_scores(seconds: float, true: Score, heard: Heard) -> Iterator[tuple[str, float]]:
    notes = np.reshape(list(melody_in_beats(true.plan)), (-1, 3))
    starts = true.seconds_at(notes[:, 0])
    starts, pitches = starts[starts < seconds], notes[starts < seconds, 2]
    if len(starts) >= seconds / 2:
        found = np.reshape(heard.tune, (-1, 3))
        right = sum(
            len(
                mir_eval.util.match_events(
                    starts[pitches % 12 == c], found[found[:, 2] % 12 == c, 0], 0.08
                )
            )
            for c in range(12)
        )
        yield "tune", 2 * right / (len(starts) + len(found))
        yield "tune, notes found", right / len(starts)
    if true.plan.key:
        scales = [plan.key and parse_key(plan.key).major_tonic for plan in (true.plan, heard.plan)]
        yield "scale", scales[0] == scales[1]
        yield "key", true.plan.key == heard.plan.key
    times = np.arange(0, seconds, 0.05)
    has_triad = (expected := triads(true, times)) >= 0
    if has_triad.mean() > 0.25:
        right = triads(heard.score, times) == expected if heard.score else ~has_triad
        yield "chords", right[has_triad].mean()


def section_scores(seconds: float, true: Score, heard: Heard) -> Iterator[tuple[str, float]]:
    def starts(score: Score) -> np.ndarray:
        times = score.seconds_at([first for first, _ in sections_in_beats(score.plan)])
        return times[(times > 2) & (times < seconds - 2)]

    if len(starts(true)) > 1 and all(section.kind for section in true.plan.sections):
        found = starts(heard.score) if heard.score else np.zeros(0)
        for name, cuts in (("sections", found), ("every eight bars", heard.downbeats[8::8])):
            yield name, mir_eval.onset.f_measure(starts(true), cuts, 0.5)[0]


def measure(cases: Iterator[Case]) -> None:
    figures: dict[str, dict[str, list]] = defaultdict(lambda: defaultdict(list))
    for group, mono, true in cases:
        heard, seconds = hear(mono), len(mono) / RATE
        others = (scores(seconds, true, heard) for scores in (note_scores, section_scores))
        for name, value in itertools.chain(beat_scores(mono, true, heard), *others):
            for each in (group, "all"):
                figures[name][each].append(value)
    for name, groups in figures.items():
        means = (f"{group} {np.mean(each):.2f} of {len(each)}" for group, each in groups.items())
        report(name, ", ".join(means))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    kind = parser.add_mutually_exclusive_group(required=True)
    kind.add_argument("--midi", type=Path, metavar="FOLDER")
    kind.add_argument("--produced", type=Path, nargs="+", metavar="FOLDER")
    kind.add_argument("--catalogued", type=Path, metavar="SOURCES")
    parser.add_argument("--soundfont", type=Path, default="/usr/share/sounds/sf2/TimGM6mb.sf2")
    parser.add_argument("--seconds", type=float, default=40, help="of each; default: %(default)s")
    parser.add_argument("--limit", type=int, default=40, help="recordings; default: %(default)s")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    if args.midi:
        cases = from_midi(args.midi, args.soundfont, args.seconds)
    elif args.produced:
        cases = produced(args.produced, args.seconds)
    else:
        cases = catalogued(args.catalogued, args.seconds)
    measure(itertools.islice(cases, args.limit))


if __name__ == "__main__":
    main()
