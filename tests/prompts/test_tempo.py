import random

import pytest

from melody_hf.prompts.tempo import split_tempo


@pytest.mark.parametrize(
    ("text", "rest", "bpm"),
    [
        ("techno, 128 bpm", "techno", 128),
        ("Jazz at 92.5BPM", "Jazz", 92.5),
        ("bpm: 140 dubstep", "dubstep", 140),
        ("120 bpm", "120 bpm", 120),
        ("house, 122,50 bpm", "house", 122.5),
        ("bpm 122,5 house", "house", 122.5),
        ("TR-909,90 bpm", "TR-909", 90),
        ("waltz in 3/4,90 bpm", "waltz in 3/4", 90),
        ("jazz, tempo 92", "jazz", 92),
        ("Tempo: 92, jazz", "jazz", 92),
        ("march ♩ = 112", "march", 112),
        ("slow tempo 60 bpm", "slow tempo", 60),
        *(
            (text, text, None)
            for text in (
                "8 bit",
                "mid tempo 12 bar blues",
                "up tempo 70's funk",
                "up tempo 80s pop",
                "fast tempo 32 bit",
                "mid tempo 808 beat",
                "slow tempo 3/4",
            )
        ),
    ],
)
def test_a_tempo_is_read_from_the_prompt(text, rest, bpm):
    assert split_tempo({text: 1.0}) == ({rest: 1.0}, bpm)


def test_any_usual_tempo_is_read_in_any_usual_form():
    rng = random.Random(0)
    forms = ["{} bpm", "{}BPM", "at {} beats per minute", "bpm={}", "tempo {}", "tempo of {}"]
    for _ in range(1000):
        bpm = rng.randrange(120, 1200) / 4
        number = f"{bpm:g}".replace(".", rng.choice(".,"))
        parts = [rng.choice(["jazz", "80s pop", "TR-808", "3/4"]), rng.choice(forms).format(number)]
        assert split_tempo({", ".join(rng.sample(parts, 2)): 1.0}) == ({parts[0]: 1.0}, bpm)


def test_a_text_of_negative_weight_sets_no_tempo():
    assert split_tempo({"jazz": 1.0, "techno 140 bpm": -0.3})[1] is None
