"""A piece from the notes of a score, a hymn or a band's MIDI file, as tables/scores.toml says."""

import dataclasses
import itertools
import random
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from melody_hf.corpus.composer.arrangements import band_passage
from melody_hf.corpus.composer.hymns import read_hymn
from melody_hf.corpus.composer.labels import Played
from melody_hf.corpus.composer.musicxml import ScoreBar, read_score
from melody_hf.corpus.composer.passages import (
    MIN_BARS,
    SIGNATURES,
    Passage,
    draw_bar_count,
    draw_tempo,
    in_sections,
    play_passage,
)
from melody_hf.corpus.composer.players import Player
from melody_hf.corpus.piece import Piece
from melody_hf.corpus.sources.manifest import Library
from melody_hf.corpus.style import Part, table
from melody_hf.corpus.theory import Note
from melody_hf.music.metre import TimeSignature

Band = Sequence[str]  # a player for each voice, from the top
LOOSENESS = (6, 12)  # ms
MOST_VERSES = 3


def arrange_score(blank: Piece, library: Library, rng: random.Random) -> Piece | None:
    """None if this piece is to be composed, or the file that was drawn has no usable passage."""
    casting = table("scores").get(blank.style.name)
    if not casting or not library.fonts or rng.random() >= casting["share"]:
        return None
    files = [(source, path) for source in casting["sources"] for path in library.files(source)]
    if not files:
        return None
    source, path = rng.choice(files)
    if path.suffix == ".mid":
        passage = band_passage(path, rng)
    else:
        read = _hymn_passage if path.suffix == ".abc" else _score_passage
        passage = read(path, rng.choice(casting["bands"]), casting.get("octave", 0), rng)
    if passage is None:
        return None
    return play_passage(dataclasses.replace(blank, sources=[source]), passage, rng)


def _score_passage(path: Path, band: Band, octave: int, rng: random.Random) -> Passage | None:
    score = read_score(path)
    runs = _steady_runs(score)
    if not runs:
        return None
    run = rng.choices(runs, [len(each) for each in runs])[0]
    signature = TimeSignature(*SIGNATURES[run[0].signature])
    quarters_a_beat = run[0].length / signature.beats
    bpm = draw_tempo((run[0].tempo or 90) / quarters_a_beat, rng)
    count = min(len(run), draw_bar_count(bpm, signature, rng))
    closes = run[-1] is score[-1]
    first = len(run) - count if closes else 4 * rng.randint(0, (len(run) - count) // 4)
    voices = [
        [
            _in_beats(note, quarters_a_beat, bar * signature.beats)
            for bar, measure in enumerate(run[first : first + count])
            for note in measure.parts[place]
        ]
        for place in range(len(run[0].parts))
    ]
    played = _cast(voices, band, octave)
    return Passage(played, bpm, signature, in_sections(count), closes, rng.uniform(*LOOSENESS))


def _hymn_passage(path: Path, band: Band, octave: int, rng: random.Random) -> Passage | None:
    hymn = read_hymn(path)
    if hymn is None or hymn.signature not in SIGNATURES:
        return None
    signature = TimeSignature(*SIGNATURES[hymn.signature])
    quarters_a_beat = 4 * hymn.signature[0] / hymn.signature[1] / signature.beats
    bpm = draw_tempo(hymn.tempo / quarters_a_beat, rng)
    verses = min(MOST_VERSES, draw_bar_count(bpm, signature, rng) // hymn.bars)
    if not verses:
        return None
    starts = [verse * hymn.bars * signature.beats for verse in range(verses)]
    voices = [
        [_in_beats(note, quarters_a_beat, start) for start in starts for note in notes]
        for notes in hymn.voices
    ]
    played, sections = _cast(voices, band, octave), [("verse", hymn.bars)] * verses
    return Passage(played, bpm, signature, sections, True, rng.uniform(*LOOSENESS))


def _in_beats(note: Note, quarters_a_beat: float, first_beat: int) -> Note:
    start = first_beat + note.start / quarters_a_beat
    return note._replace(start=start, length=note.length / quarters_a_beat)


def _steady_runs(score: list[ScoreBar]) -> list[list[ScoreBar]]:
    """Full bars in a row, in one key and one metre."""

    def state(measure: ScoreBar) -> tuple[Any, ...]:
        count, unit = measure.signature
        is_full = abs(measure.length - 4 * count / unit) < 1e-6
        is_usable = is_full and measure.signature in SIGNATURES and any(measure.parts)
        return is_usable, measure.signature, measure.fifths, len(measure.parts)

    runs = [list(run) for (is_usable, *_), run in itertools.groupby(score, state) if is_usable]
    return [run for run in runs if len(run) >= MIN_BARS]


def _cast(voices: list[list[Note]], band: Band, octave: int) -> Played:
    """In a band of four, the lowest voice is the bass. In one of two, it is all the backing."""
    tune = [note._replace(pitch=note.pitch + 12 * octave) for note in voices[0]]
    played = [(Player("lead", Part(band[:1], tune="score", gate=1.02), band[0]), tune)]
    for place, notes in enumerate(voices[1:], 1):
        name = band[min(place, len(band) - 1)]
        is_bass = len(band) == 4 and place == len(voices) - 1
        gate = 1.25 if name in ("piano", "harp") and len(band) == 2 else 1.0  # a little pedal
        part = Part([name], level=-3 if len(voices) > 2 else 0, gate=gate)
        played.append((Player("bass" if is_bass else "harmony", part, name), notes))
    return played
