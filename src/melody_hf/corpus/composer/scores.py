"""A piece from a passage of a public-domain score. Its key and chords are found from its notes."""

import dataclasses
import itertools
import math
import random
from typing import Any

from melody_hf.corpus.composer.form import MAX_SECONDS, RING_SECONDS
from melody_hf.corpus.composer.labels import parts_of
from melody_hf.corpus.composer.lineup import Player
from melody_hf.corpus.composer.musicxml import ScoreBar, read_score
from melody_hf.corpus.composer.performance import Feel, perform
from melody_hf.corpus.piece import Piece, Track
from melody_hf.corpus.sources.manifest import Library
from melody_hf.corpus.style import Part, table
from melody_hf.corpus.theory import Note
from melody_hf.music.chords import format_chords
from melody_hf.music.metre import TimeSignature
from melody_hf.music.notes import chords_of_notes, class_weights, estimate_key
from melody_hf.music.plan import Plan, Section
from melody_hf.music.tunes import TuneNote, format_tune

# Each written signature that is used, with the one of ours that has as many beats.
SIGNATURES = {
    **{each: each for each in ((2, 4), (3, 4), (4, 4), (5, 4), (6, 8), (12, 8))},
    (2, 2): (4, 4),
    (3, 8): (3, 4),
}
MIN_BARS = 12


def arrange_score(blank: Piece, library: Library, rng: random.Random) -> Piece | None:
    """None if the style plays no scores, or the one that was drawn has no steady passage."""
    casting = table("arranging")["scores"].get(blank.style.name)
    files = library.files(casting["source"]) if casting and library.fonts else ()
    score = read_score(rng.choice(files)) if files else []
    runs = _steady_runs(score)
    if not runs:
        return None
    run = rng.choices(runs, [len(each) for each in runs])[0]
    signature = TimeSignature(*SIGNATURES[run[0].signature])
    beats, quarters_a_beat = signature.beats, run[0].length / signature.beats
    written_tempo = (run[0].tempo or 90) / quarters_a_beat
    bpm = round(min(170, max(44, written_tempo * rng.uniform(0.85, 1.15))), 1)
    bar_seconds = beats * 60 / bpm
    ring_bars = math.ceil(RING_SECONDS / bar_seconds)
    count = min(len(run), int(rng.uniform(30, MAX_SECONDS - 10) / bar_seconds) - ring_bars)
    closes = run[-1] is score[-1]
    first = len(run) - count if closes else 4 * rng.randint(0, (len(run) - count) // 4)
    bars = count + ring_bars * closes

    shift = rng.randint(-3, 3)
    voices = [
        [
            Note(
                bar * beats + n.start / quarters_a_beat,
                n.length / quarters_a_beat,
                n.pitch + shift,
                n.velocity,
            )
            for bar, measure in enumerate(run[first : first + count])
            for n in measure.parts[place]
        ]
        for place in range(len(run[0].parts))
    ]
    voices = [[n._replace(length=min(n.length, bars * beats - n.start)) for n in v] for v in voices]
    played = _cast(voices, casting)
    notes = [TuneNote(*note[:3]) for _, own in played for note in own]
    key = estimate_key(class_weights(notes))
    if key is None:
        return None
    tune = [TuneNote(*note[:3]) for player, own in played if player.role == "lead" for note in own]
    chords = format_chords(chords_of_notes(notes, bars, beats), key)
    section = Section(None, bars, chords, format_tune(tune, beats, key), parts_of(played))
    feel = Feel(bpm, looseness=rng.uniform(6, 12), phrase=4 * beats)
    tracks = [
        Track(
            p.role, p.part, p.name, perform(own, p.part, feel, rng), -0.35 + 0.7 * i / len(played)
        )
        for i, (p, own) in enumerate(played)
    ]
    plan = Plan(bpm, key.name, str(signature), [section], "final" if closes else "fade")
    return dataclasses.replace(blank, plan=plan, tracks=tracks, sources=[casting["source"]])


def _steady_runs(score: list[ScoreBar]) -> list[list[ScoreBar]]:
    """Full bars in a row, in one key and one metre."""

    def state(measure: ScoreBar) -> tuple[Any, ...]:
        count, unit = measure.signature
        is_full = abs(measure.length - 4 * count / unit) < 1e-6
        is_usable = is_full and measure.signature in SIGNATURES and any(measure.parts)
        return is_usable, measure.signature, measure.fifths, len(measure.parts)

    runs = [list(run) for (is_usable, *_), run in itertools.groupby(score, state) if is_usable]
    return [run for run in runs if len(run) >= MIN_BARS]


def _cast(voices: list[list[Note]], casting: dict[str, Any]) -> list[tuple[Player, list[Note]]]:
    """A quartet's lowest voice is its bass. A song's last voice is its whole accompaniment."""
    lead, rest, octave = casting["lead"][0], casting["rest"], 12 * casting.get("octave", 0)
    tune = [note._replace(pitch=note.pitch + octave) for note in voices[0]]
    played = [(Player("lead", Part([lead], tune="score", gate=1.02), lead), tune)]
    for place, notes in enumerate(voices[1:]):
        name = rest[min(place, len(rest) - 1)]
        is_bass = casting["source"] == "quartets" and place == len(voices) - 2
        gate = 1.25 if name in ("piano", "harp") else 1.0  # a little pedal
        part = Part([name], level=-3 if len(voices) > 2 else 0, gate=gate)
        played.append((Player("bass" if is_bass else "harmony", part, name), notes))
    return [(player, notes) for player, notes in played if notes]
