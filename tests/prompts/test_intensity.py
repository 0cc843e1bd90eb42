import random

import pytest

from melody_hf.prompts.facts import (
    read_facts,
    unwanted_dynamics,
    without_intensity,
    without_numbers,
)
from melody_hf.prompts.intensity import Dynamics


def dynamics(text):
    return read_facts({text: 1}).dynamics or Dynamics()


@pytest.mark.parametrize(
    ("text", "levels"),
    [
        ("Sparse piano", [0.2]),
        ("very sparse ambient", [0.1]),
        ("minimal techno", [0.35]),
        ("corporate pop under a voice-over", [0.3]),
        ("full orchestra, to sit behind the narration", [0.3]),
        ("background music for a cafe", [0.35]),
        ("rock with a full sound", [0.85]),
        ("funk, busy", [0.85]),
        ("funk, not too busy", [0.25]),
        ("it shouldn’t be too dense", [0.25]),
        ("not too sparse", [0.7]),
        ("a trailer that builds", [0.25, 0.9]),
        ("starts sparse and builds to a full climax", [0.2, 0.85]),
        ("builds from a sparse start", [0.2, 0.9]),
        ("starts full, ends sparse", [0.85, 0.2]),
        ("builds, then calms down", [0.25, 0.9, 0.25]),
        ("quiet until 0:30", [0.25]),
        ("starts quiet and ends big", [0.25, 0.9]),
        ("starts off softly", [0.25, 0.5]),
        ("rock that finishes loud", [0.5, 0.9]),
        ("starts quiet, lifts at 0:20", [0.25]),
        ("low-key and not distracting", [0.25]),
        ("podcast bed", [0.3]),
        ("soft piano in a big hall", []),
        ("jazz with strings in the background", []),
        ("pop with background vocals", []),
        ("lo-fi with sparse piano", []),
        ("full moon jazz, full of joy", []),
        ("music for a busy cafe", []),
        ("a team building video", []),
        ("it lifts the mood and calms down a baby", []),
        ("no voice-over", []),
    ],
)
def test_words_set_the_level(text, levels):
    assert list(dynamics(text).levels) == levels


@pytest.mark.parametrize(
    ("text", "turns"),
    [
        ("pop, lifts at 0:20", [(20, 1)]),
        ("rock that calms down at 1:00", [(60, -1)]),
        ("lifts at 0:20 and drops out at 45 s", [(20, 1), (45, -1)]),
        ("edm with the drop at 30s", [(30, 1)]),
        ("At 0:20, the drums come in", [(20, 1)]),
        ("lifts at 0:10, 0:20 and 0:30", [(10, 1), (20, 1), (30, 1)]),
        ("hits at 12, 24 and 36 seconds", [(12, 1), (24, 1), (36, 1)]),
        ("a lift at the 20 second mark", [(20, 1)]),
        ("picks up twenty seconds in", [(20, 1)]),
        ("lifts around 0:20", [(20, 1)]),
        ("sparse for the first 20 seconds", [(20, 1)]),
        ("loud until 0:30", [(30, -1)]),
        ("don't lift at 0:20", []),
        ("sparse piano around 30 seconds", []),
        ("hits from 80s movies", []),
        ("soft jazz at 3:00 am", []),
    ],
)
def test_words_with_a_time_are_turns(text, turns):
    assert [(turn.seconds, turn.step) for turn in dynamics(text).turns] == turns


def test_a_turn_has_its_level_and_its_players():
    assert dynamics("sparse until 0:20, then full") == Dynamics((0.2,), ((20, 0, 0.85, ""),))
    assert dynamics("funk, the piano drops out at 45 s").turns[0].subject == "the piano"
    assert dynamics("pop piano lifts at 45 s").turns[0].subject == ""
    assert dynamics("pop that never builds").is_steady


def test_a_turn_is_not_the_length():
    assert read_facts({"pop, lifts around 0:20": 1}).seconds is None
    facts = read_facts({"pop, drops out at 45 s, 60 seconds": 1})
    assert (facts.seconds, facts.length_notice) == (60, None)


def test_the_models_are_spared_negations_and_times():
    assert without_numbers("funk, not too busy") == "funk"
    assert without_numbers("sparse funk, lifts at 0:20") == "sparse funk"
    assert [without_intensity(t) for t in ("busy or dense", "too busy, drums")] == ["", "drums"]
    assert without_intensity("Distortion ") == "Distortion "
    assert [unwanted_dynamics(t).levels for t in ("busy", "sparse", "sad")] == [(0.25,), (0.7,), ()]


def test_any_text_gives_levels_in_range_and_turns_in_order():
    words = "very not too sparse full busy builds lifts drops out calms down at until around then"
    words += " from and , , the first 0:20 45s 12 seconds 1:00 mark in drums quiet ſparse"
    rng = random.Random(0)
    texts = [" ".join(rng.choices(words.split(), k=rng.randint(2, 12))) for _ in range(1000)]
    found = list(map(dynamics, texts))
    for text, own in zip(texts, found, strict=True):
        assert all(0 < level < 1 for level in own.levels)
        times = [turn.seconds for turn in own.turns]
        assert times == sorted(set(times))
        assert all(turn.step or turn.level for turn in own.turns)
        assert without_numbers(text)
    assert sum(bool(own.turns) for own in found) > 10
