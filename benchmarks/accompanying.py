"""Does an accompaniment follow its player? Does a cover take the prompt's style and keep the tune?

    python benchmarks/accompanying.py --midi FOLDER --soundfont FILE --music FOLDER --embedder FILE

A take is 20 s of a MIDI file, played through the soundfont after a lead-in, up to 40 cents out of
tune, and at a tempo that drifts by up to 8%. Its true chords and tune are those that `Score.load`
reads from the whole file. `tracks` and `covers` use the real recordings in --music.
"""

import argparse
import itertools
from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import signals
from editing import ONSET_STEP, onsets
from harness import RATE, load_pipeline, make_parser, report, seeded
from scipy.signal import find_peaks

from melody_hf import MeLoDyPipeline, Score
from melody_hf.audio.channels import to_mono
from melody_hf.audio.read import load_audio
from melody_hf.audio.resample import fit_length, resample
from melody_hf.corpus.studio.soundfont import sampler
from melody_hf.evaluation.embedders import load_embedder
from melody_hf.music.chords import Chord
from melody_hf.music.instruments import INSTRUMENTS
from melody_hf.music.plan import PARTS, chords_in_beats, melody_in_beats
from melody_hf.music.score import Staff
from melody_hf.music.score_beats import bar_lines
from melody_hf.notices import collected

SECONDS, RELEASE, IN_TIME = 20, 0.05, 0.04
BANDS = ("rock band", "funk", "pop", "country", "soul", "disco")
STYLES = ("harp", "reggae", "string quartet", "chiptune", "jazz trio", "hard rock")
PLAYERS = {"chords and tune": ("lead", "harmony"), "a whole band": PARTS, "a lone tune": ()}
Figures = Iterator[tuple[str, float]]


class Take(NamedTuple):
    audio: np.ndarray
    score: Score  # on the beats as they were played
    cents: float

    @property
    def tune(self) -> list[tuple[float, float, int]]:
        """Each note's start, end and pitch."""
        notes = melody_in_beats(self.score.plan)
        played = [(*self.score.seconds_at([at, at + length]), pitch) for at, length, pitch in notes]
        return [note for note in played if note[1] < SECONDS]


def takes(args: argparse.Namespace, parts: Collection[str]) -> Iterator[Take]:
    """From bar 5 of each file that has a tune there. With no `parts`, an oboe plays that."""
    for number, path in enumerate(sorted(args.midi.glob("*.mid"))):
        try:
            written = Score.load(path)
        except ValueError:
            continue
        rng, times = np.random.default_rng([args.seed, number]), np.arange(0, 3600, 0.05)
        drift = 0.08 * np.sin(2 * np.pi * (times / rng.uniform(12, 30) + rng.random()))
        played, lead_in = np.cumsum(1 + drift) * 0.05, rng.uniform(0.3, 1.5)
        played += lead_in - np.interp(written.seconds_at(bar_lines(written.plan)[4]), times, played)
        score = Score([], written.plan, np.interp(written.beats, times, played))
        take = Take(np.zeros(0), score, rng.uniform(-40, 40))
        tune = [(a, b - a, pitch, 90) for a, b, pitch in take.tune if a > lead_in - RELEASE]
        staves = [Staff("oboe", "lead", tune)] * (not parts)
        for staff in (staff for staff in written.staves if staff.part in parts):
            notes = [n._replace(start=np.interp(n.start, times, played)) for n in staff.notes]
            staves += [replace(staff, notes=[n for n in notes if n.start > lead_in - RELEASE])]
        if len(tune) >= SECONDS and tune[0][0] < 5 and score.duration > SECONDS:
            yield take._replace(audio=play(staves, args.soundfont, take.cents))


def play(staves: list[Staff], soundfont: Path, cents: float) -> np.ndarray:
    rate = round(RATE * 2 ** (cents / 1200))
    audio, player = np.zeros(SECONDS * rate, np.float32), sampler(soundfont, RATE)
    for staff in staves:
        kind = INSTRUMENTS[staff.instrument]
        for start, length, pitch, velocity in (n for n in staff.notes if n.start < SECONDS):
            count = round(rate * (0.6 if kind.is_kit else min(length, SECONDS) + RELEASE))
            note = player.note(128 * kind.is_kit, kind.program, pitch, velocity, count)
            place = audio[round(start * rate) :][:count]
            place += (note * np.linspace(count / rate / RELEASE, 0, count).clip(0, 1))[: len(place)]
    return resample(0.05 * audio / audio.std(), rate, RATE)


def tracks(args: argparse.Namespace) -> Iterator[np.ndarray]:
    paths = sorted(args.music.rglob("*.ogg"))
    for index in np.random.default_rng(args.seed).permutation(len(paths)):
        if (audio := load_audio(paths[index])).seconds > 90:
            yield to_mono(audio.excerpt(40, 40 + SECONDS))


def struck_beats(score: Score, audio: np.ndarray) -> np.ndarray:
    """For each beat on which the band has a note, the sharpest attack within 100 ms of it."""
    starts = np.array([note.start for staff in score.staves for note in staff.notes])
    beats = np.array([beat for beat in score.beats if np.abs(starts - beat).min() < 0.02])
    curve, reach = onsets(audio), round(0.1 / ONSET_STEP)
    frames = np.rint(beats / ONSET_STEP).astype(int)[:, None] + np.arange(-reach, reach + 1)
    return beats + ONSET_STEP * (curve.take(frames, mode="clip").argmax(1) - reach)


def share_near(times: np.ndarray, marks: np.ndarray) -> float:
    return np.mean(np.abs(times[:, None] - marks).min(1) <= IN_TIME)


def chroma(audio: np.ndarray, cents: float, *hertz: float) -> np.ndarray:
    """In that tuning."""
    rate = round(RATE * 2 ** (cents / 1200))
    frames = signals.chroma(resample(audio, RATE, rate), *hertz)
    places = np.arange(SECONDS * signals.FRAME_RATE) * rate / RATE
    return fit_length(frames.T, 2 * len(places)).T[places.round().astype(int)]


def between(frames: np.ndarray, start: float, end: float) -> np.ndarray:
    first = round(signals.FRAME_RATE * start)
    return frames[first : max(first + 1, round(signals.FRAME_RATE * end))].sum(0)


def bass_class(audio: np.ndarray, cents: float, start: float, end: float) -> int:
    """Of the note from E1 to G3 whose first six harmonics are strongest."""
    span = audio[round(start * RATE) : round(end * RATE)]
    spectrum = np.abs(np.fft.rfft(span * np.hanning(len(span)), 4 * RATE)) ** 0.5
    pitches, harmonics = np.arange(28, 56), np.arange(1, 7)
    hertz = 440 * 2 ** ((pitches[:, None] + cents / 100 - 69) / 12) * harmonics
    return pitches[(spectrum[np.rint(4 * hertz).astype(int)] @ 0.85**harmonics).argmax()] % 12


def chord_at(score: Score, seconds: float) -> Chord | None:
    beat = score.beats_at(seconds)
    found = (chord for start, end, chord in chords_in_beats(score.plan) if start <= beat < end)
    return chord if isinstance(chord := next(found, None), Chord) else None


def tuning(audio: np.ndarray) -> float:
    """In cents: the circular mean of the spectrum's peaks, from 60 Hz to 1 kHz."""
    spectrum = np.abs(np.fft.rfft(audio)) ** 2
    hertz = np.fft.rfftfreq(len(audio), 1 / RATE)
    kept = (hertz > 60) & (hertz < 1000)
    turn = spectrum[kept] @ np.exp(24j * np.pi * np.log2(hertz[kept] / 440))
    return np.angle(turn) / (2 * np.pi) * 100


def of_accompaniment(take: Take, score: Score, audio: np.ndarray, is_lone: bool) -> Figures:
    true, struck = take.score, struck_beats(score, audio)
    eighths = true.seconds_at(np.arange(2 * len(true.beats)) / 2)
    yield "beats on the player's", share_near(struck, np.array(true.beats))
    yield "beats on the player's beats or halves", share_near(struck, eighths)
    yield "within 10 cents", abs((tuning(audio) - take.cents + 50) % 100 - 50) < 10
    for line in bar_lines(true.plan)[4:]:
        start, end = true.seconds_at([line, line + 1])
        if end < SECONDS and (chord := chord_at(true, (start + end) / 2)):
            played = bass_class(audio, take.cents, max(0, start), end)
            yield "bars that start with the bass on the player's chord", played in chord.classes
            yield "and on its root or its bass", played in (chord.root, chord.bass)
    for start, end, pitch in take.tune if is_lone else ():
        for whose, own in (("the band's", score), ("the composer's", true)):
            if start > 0 and (chord := chord_at(own, (start + end) / 2)):
                yield f"notes of the tune in {whose} chord", pitch % 12 in chord.classes


def accompanied(
    pipe: MeLoDyPipeline, audio: np.ndarray, number: int
) -> tuple[Score, np.ndarray] | None:
    options = {"parts": ["bass", "drums"], "generator": seeded(number)}
    try:
        out = pipe.accompany((RATE, audio), BANDS[number % len(BANDS)], **options)
    except ValueError:
        return None
    return out.scores[0], out.audios[0, 0]


def players(pipe: MeLoDyPipeline, args: argparse.Namespace) -> Figures:
    for player, parts in PLAYERS.items():
        for number, take in zip(range(args.limit), takes(args, parts), strict=False):
            band = accompanied(pipe, take.audio, number)
            yield f"{player}: followed", band is not None
            for name, value in of_accompaniment(take, *band, not parts) if band else ():
                yield f"{player}: {name}", value


def real(pipe: MeLoDyPipeline, args: argparse.Namespace) -> Figures:
    """Their beats and chords are not known, so the band is compared with their sound."""
    for number, track in zip(range(args.limit), tracks(args), strict=False):
        yield "tracks: followed", (band := accompanied(pipe, track, number)) is not None
        if band is None:
            continue
        (score, audio), curve = band, onsets(track)
        attacks = ONSET_STEP * find_peaks(curve, np.quantile(curve, 0.9), distance=20)[0]
        yield "tracks: beats on an attack", share_near(struck_beats(score, audio), attacks)
        yield "tracks: any time on an attack", share_near(np.arange(0, SECONDS, 0.013), attacks)
        own = chroma(track, cents := tuning(track))
        for line in bar_lines(score.plan)[:-1]:
            if (span := score.seconds_at([line, line + 1]))[0] > 0 and span[1] < SECONDS:
                strongest = between(own, *span).argsort()[-3:]
                is_among = bass_class(audio, cents, *span) in strongest
                yield "tracks: bars that start with the bass among their 3 strongest", is_among


def covers(pipe: MeLoDyPipeline, args: argparse.Namespace) -> Figures:
    embedder = load_embedder(args.embedder)

    def embedded(audio: np.ndarray) -> np.ndarray:
        mean = embedder.analyse(audio, RATE)[0].mean(0)
        return mean / np.linalg.norm(mean)

    plain = {"sample_rate": RATE, "channels": 1}
    styles = [embedded(pipe(s, 10, **plain, generator=seeded(99)).audios[0, 0]) for s in STYLES]
    inputs = {"tracks": tracks(args), "takes": takes(args, PARTS)}
    for (kind, sources), number in itertools.product(inputs.items(), range(args.limit)):
        source, style = next(sources), number % len(STYLES)
        audio = source.audio if isinstance(source, Take) else source
        cover = pipe.vary((RATE, audio), STYLES[style], generator=seeded(number)).audios[0, 0]
        own = embedded(cover)
        yield f"covers of {kind}: nearer to the prompt", own @ styles[style] > own @ embedded(audio)
        if isinstance(source, Take):
            heard = {"covers of takes": chroma(cover, tuning(cover), 180, 2000)}
            heard["the takes themselves"] = chroma(audio, source.cents, 180, 2000)
            for (name, frames), (*span, pitch) in itertools.product(heard.items(), source.tune):
                if span[0] > 1.5:
                    is_strongest = between(frames, *span).argmax() == pitch % 12
                    yield f"{name}: the tune's note is the strongest", is_strongest


MEASURES = {"players": players, "tracks": real, "covers": covers}


def main() -> None:
    parser = make_parser(__doc__, MEASURES)
    parser.add_argument("--midi", type=Path, help="a folder of MIDI files")
    parser.add_argument("--soundfont", type=Path, help="one that the corpus does not use")
    parser.add_argument("--music", type=Path, help="a folder of Ogg files")
    parser.add_argument("--embedder", help="YAMNet's ONNX file")
    parser.add_argument("--limit", type=int, default=12, help="inputs of each kind")
    parser.add_argument("--seed", type=int, default=0, help="chooses the drifts and the tracks")
    args = parser.parse_args()
    pipe = load_pipeline(args.model)
    for measure in args.only:
        figures = defaultdict(list)
        with collected():
            for name, value in MEASURES[measure](pipe, args):
                figures[name].append(value)
        for name, values in figures.items():
            report(name, f"{np.mean(values):.2f} of {len(values)}")


if __name__ == "__main__":
    main()
