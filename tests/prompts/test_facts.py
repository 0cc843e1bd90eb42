import contextlib
import random

import pytest

from melody_hf.prompts.advice import warn_of_limits
from melody_hf.prompts.facts import read_facts


@pytest.mark.parametrize(
    ("text", "key"),
    [
        ("jazz in F# minor", "F# minor"),
        ("B♭ major, slow", "Bb major"),
        ("waltz in e flat minor with cello", "Eb minor"),
        ("piano in a minor", "A minor"),
        ("piano in A minor played softly", "A minor"),
        ("techno, A minor, 128 bpm", "A minor"),
        ("blues in E", "E major"),
        ("key: Gm", "G minor"),
        ("C-sharp minor prelude", "C# minor"),
        ("piano in a minor key", None),
        ("A major hit of the summer", None),
        ("a minor incident", None),
        ("in A Clockwork Orange", None),
        ("R&B major label sound", None),
        ("it's a major key tune", None),
    ],
)
def test_keys(text, key):
    found = read_facts({text: 1}).key
    assert (found and found.name) == key


@pytest.mark.parametrize(
    ("text", "signature", "seconds"),
    [
        ("a 30-second jingle in 6/8", "6/8", 30),
        ("two minutes of rain, 3/4.", "3/4", 120),
        ("1 minute 30 seconds", None, 90),
        ("half a minute of harp", None, 30),
        ("lo-fi 24/7, 80s synths, 120 beats a minute", None, None),
        ("the drums enter after 8 seconds", None, None),
        ("a 4 second intro, then a second guitar", None, None),
        ("recorded 3/4/1999", None, None),
    ],
)
def test_signatures_and_lengths(text, signature, seconds):
    assert read_facts({text: 1})[1:] == (signature, seconds)


def test_the_heaviest_text_counts_and_no_text_breaks_the_reader():
    assert read_facts({"in D minor": 0.3, "in C major": 0.9, "3/4": -0.2})[:2] == (
        read_facts({"C major": 1}).key,
        None,
    )
    assert read_facts({}) == (None, None, None)
    words = ["in", "key of", "A", "b", "#", "♭", "flat", "minor", "m", "maj", "3", "/", "4", "a"]
    words += ["minute", "sec", "-", " ", " ", " ", ",", "ſ", "K", "٣", "one", "\n", "ſix"]
    rng = random.Random(0)
    found = [read_facts({"".join(rng.choices(words, k=9)): 1}) for _ in range(20_000)]
    assert all(any(values) for values in zip(*found, strict=True))


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("pop with female vocals", "singing"),
        ("no drums, a man sings", "singing"),
        ("悲伤的钢琴曲", "English"),
        ("грустное пианино", "English"),
        ("música triste de piano", "English"),
        ("traurige Klaviermusik", "English"),
        ("pop without a singer", None),
        ("There are no vocals. Singing bowls ring.", None),
        ("clair de lune", None),
        ("café jazz à la Django", None),
        ("drift phonk", None),
    ],
)
def test_what_cannot_be_given_is_said(mini, text, warning):
    with pytest.warns(UserWarning, match=warning) if warning else contextlib.nullcontext():
        is_english = warn_of_limits(text, mini.tokenizer.tokenize)
    assert is_english == (warning != "English")


def test_a_respelling_is_said_but_not_a_negative_prompts_singing(mini):
    with pytest.warns(UserWarning, match='"saxaphone" as "saxophone"') as caught:
        mini.encode_prompt("saxaphone", negative_prompt="vocals")
    assert len(caught) == 1
