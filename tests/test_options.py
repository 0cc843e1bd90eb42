"""Reading what people type as an option's value."""

import random
import re

import pytest

from melody_hf.options import OPTIONS, SEED, VERB_OPTIONS

ALL = OPTIONS | VERB_OPTIONS | {"seed": SEED}


@pytest.mark.parametrize(
    ("name", "text", "value"),
    [
        ("audio_duration", "1:30", 90.0),
        ("audio_duration", "00:01:30", 90.0),
        ("seconds", "90s", 90.0),
        ("hits", "12; 1:30", [12.0, 90.0]),
        ("hits", "12, 30 45 s", [12.0, 30.0, 45.0]),
        ("hits", "1 min 30 s; 2 min", [90.0, 120.0]),
        ("bpm", "92,5 BPM", 92.5),
        ("bars", "8 bars", 8),
        ("bars", "8.0", 8),
        ("loudness", "−16 LUFS", -16.0),
        ("sample_rate", "44,100 Hz", 44_100),
        ("seed", str(2**63 - 1), 2**63 - 1),
        ("intensity", "0,3", 0.3),
        ("intensity", "30 %", 0.3),
        ("intensity", "0 0.3; 0:20 0.9", {0.0: 0.3, 20.0: 0.9}),
        ("intensity", "0: 0.3, 1 min 30 s = 90%", {0.0: 0.3, 90.0: 0.9}),
        ("loop", "Yes", True),
        ("loop", "FALSE", False),
    ],
)
def test_typed_text_is_read(name, text, value):
    assert repr(ALL[name].read(name, text)) == repr(value)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("audio_duration", "soon", "as a time"),
        ("audio_duration", "2 hours", "from 0 to 3600"),
        ("hits", "12,30", "one time or two"),
        ("hits", "1 min 30 s", "one time or two"),
        ("bars", "2.5", "whole number"),
        ("seed", "1,234", "Give a number"),
        ("bpm", "nan", "from 30 to 300"),
        ("guidance_scale", "1e12", "from 0 to"),
        ("intensity", "30", "from 0 to 1"),
        ("intensity", "0.3; 0.9", "one for each time"),
        ("intensity", "0 0.3; 0:00 0.9", "one for each time"),
        ("intensity", "0 0.3 20 0.9", "as a time"),
        ("loop", "maybe", "yes or no"),
    ],
)
def test_other_text_is_refused_by_name(name, text, message):
    with pytest.raises(ValueError, match=f"^{name} .*{re.escape(message)}"):
        ALL[name].read(name, text)


def test_any_text_gives_a_number_within_the_limits_or_a_message():
    rng, read = random.Random(0), 0
    pieces = [*"0123456789", *".,:-e s", "inf", "²", "bpm", "٣"]
    for name, option in ALL.items():
        for _ in range(300 if option.limits else 0):
            try:
                value = option.read(name, "".join(rng.choices(pieces, k=rng.randint(0, 4))))
            except ValueError as error:
                assert str(error).startswith(name)
            else:
                assert option.limits[0] <= value <= option.limits[1]
                read += 1
    assert read > 100


def test_a_comma_that_may_part_two_times_is_noted():
    with pytest.warns(UserWarning, match="read as one time"):
        assert OPTIONS["hits"].read("hits", "2,4") == [2.4]


def test_typed_levels_come_back():
    rng = random.Random(0)
    for _ in range(100):
        levels = {float(at): rng.randint(0, 100) / 100 for at in rng.sample(range(600), 3)}
        gap, between = rng.choice([" ", ": ", "=", " = "]), rng.choice([";", "; ", ", "])
        text = between.join(f"{at // 60:g}:{at % 60:02g}{gap}{x}" for at, x in levels.items())
        assert OPTIONS["intensity"].read("intensity", text) == levels
