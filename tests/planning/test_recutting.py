"""Which bars go or repeat. No model is needed."""

import itertools
import random
from dataclasses import replace

import numpy as np
import pytest

from melody_hf import Plan, Score, Section
from melody_hf.music.plan import melody_in_beats
from melody_hf.music.score import Staff
from melody_hf.music.score_beats import bar_lines
from melody_hf.music.score_matching import matches
from melody_hf.music.score_splicing import Slot, spliced
from melody_hf.planning.recutting import as_loop, recut

pytestmark = pytest.mark.filterwarnings("ignore")
CHORDS = {
    "intro": "C | F",
    "verse": "C | Am | F | G",
    "chorus": "F | G | Em | Am",
    "bridge": "Dm | G",
}
FORM = "intro verse chorus verse chorus bridge chorus"


def song(ending="final"):
    """Of 116 s. Each bar's bass note has a velocity of its own."""
    sections = [Section(name, 4 if name == "intro" else 8, CHORDS[name]) for name in FORM.split()]
    sections.append(Section("outro", 6, "F | G | F | G | C | C"))
    notes = [(2 * bar, 1.9, 40, bar + 1) for bar in range(57)]
    return Score([Staff("tuba", "bass", notes)], Plan(120, "C", "4/4", sections, ending))


def bars_played(score):
    return [note.velocity - 1 for note in score.staves[0].notes]


@pytest.mark.parametrize("seconds", [61, 72, 83.3, 100, 131, 150, 240])
def test_it_jumps_between_phrases_and_keeps_the_opening_the_themes_and_the_ending(seconds):
    score, order = recut(song(), seconds, (), is_tempo_free=True, loop=False)
    assert score.duration == pytest.approx(seconds, abs=0.005) and 110 < score.plan.bpm < 130
    played = bars_played(score)
    assert played == [bar for bar in order if bar < 57]
    assert (played[:2], played[-5:]) == ([0, 1], [52, 53, 54, 55, 56])
    assert {"verse", "chorus"} <= {section.name for section in score.plan.sections}
    jumps = [(a + 1, b) for a, b in itertools.pairwise(played) if b != a + 1]
    assert 1 <= len(jumps) <= 3 and not np.any(np.array(jumps) % 4)


def test_any_length_with_any_hits_is_exact():
    rng = random.Random(0)
    for _ in range(40):
        old = song(rng.choice(["final", "fade", "none"]))
        seconds = round(rng.choice([0.6, 3, 10, 40, 200]) * rng.uniform(1, 2), 2)
        hits = sorted(rng.sample(range(1, int(seconds)), rng.randint(0, 2))) if seconds > 5 else []
        score, order = recut(old, seconds, hits, rng.random() < 0.5, loop=False)
        assert score.duration == pytest.approx(seconds, abs=0.02) and order[0] == 0
        starts = score.seconds_at(bar_lines(score.plan))
        assert all(np.abs(starts - hit).min() < 0.01 for hit in hits)
        assert seconds < 20 + max(hits, default=0) or score.plan.ending == old.plan.ending


def test_at_a_fixed_tempo_the_closing_chord_is_held_to_the_end():
    old = song()
    score, _ = recut(old, 101, (), is_tempo_free=False, loop=False)
    assert (score.plan.bpm, score.staves[0].notes[-1].length) == (120, pytest.approx(2.9))
    assert matches(score, old)[-1].end == 96


def test_a_lost_theme_is_named():
    with pytest.warns(UserWarning, match="no room for the take's bridge"):
        recut(song(), 36, (), is_tempo_free=True, loop=False)


def test_a_loop_is_whole_phrases_at_the_takes_tempo():
    assert bars_played(as_loop(song(), None).score) == list(range(52))
    loop, order = as_loop(song(), 15)
    assert (loop.duration, loop.plan.bpm, order[0] % 8, len(loop.plan.sections)) == (16, 120, 4, 1)


def test_the_tune_takes_the_pickup_of_the_phrase_that_it_jumps_to():
    tunes = ["C5:4 | D5:3 E5", "F5:4 | G5:3 A5", "B5:4 | C6:4"]
    plan = Plan(120, "C", "4/4", [Section(f"s{n}", 2, "C", tune) for n, tune in enumerate(tunes)])
    notes = [(start / 2, length / 2, pitch, 90) for start, length, pitch in melody_in_beats(plan)]
    cut = spliced(Score([Staff("flute", "lead", notes)], plan), [Slot(n, 4) for n in (0, 1, 4, 5)])
    assert cut.plan.sections[0].melody == "C5:4 | D5:3 A5"
    assert [note.pitch for note in cut.staves[0].notes] == [72, 74, 81, 83, 84]


def test_a_tempo_that_drifts_still_does():
    steady = song()
    beats = np.array(steady.beats) * np.linspace(1, 1.1, len(steady.beats))
    notes = [(beats[4 * bar], 1, 40, bar + 1) for bar in range(57)]
    cut, _ = recut(Score([Staff("tuba", "bass", notes)], steady.plan, beats), 72, (), False, False)
    assert cut.duration == pytest.approx(72, abs=0.02) and np.ptp(np.diff(cut.beats)) > 0.05
    assert [note.start for note in cut.staves[0].notes] == pytest.approx(cut.beats[:-8:4])


def test_bars_are_found_again_after_a_daw_has_moved_and_rounded_them():
    old = song()
    new = spliced(old, [Slot(bar, 4) for bar in [*range(8), *range(20, 58)]])
    rounded = [note._replace(start=note.start + 0.004) for note in new.staves[0].notes]
    new = replace(new, staves=[Staff("tuba", "bass", rounded)])
    assert matches(new, old) == [(0, 16, 0), (16, 92, 40)]
    assert matches(new, old, stale=[(4, 8)])[:2] == [(0, 4, 0), (8, 16, 8)]


@pytest.mark.parametrize(("seconds", "hits"), [(30, [15]), (30, []), (7.9, []), (47, [20])])
def test_a_last_bar_that_was_cut_short_leaves_no_hole(seconds, hits):
    notes = [(beat / 2, 0.5, 40, 90) for beat in range(14)]
    plan = Plan(120, "C", "4/4", [Section("verse", 3.5, CHORDS["intro"])], "none")
    score, _ = recut(Score([Staff("tuba", "bass", notes)], plan), seconds, hits, True, loop=False)
    assert np.diff([*(note.start for note in score.staves[0].notes), seconds]).max() < 0.7
