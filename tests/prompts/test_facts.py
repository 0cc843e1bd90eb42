import contextlib
import random

import pytest

from melody_hf.music.keys import Key
from melody_hf.prompts.advice import warn_of_limits
from melody_hf.prompts.facts import Facts, read_facts, without_numbers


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
        ("guitar in F phrygian", "F phrygian"),
        ("Bb Lydian pads", "Bb lydian"),
        ("jam in A mixolydian", "A mixolydian"),
        ("E harmonic minor shred", "E minor"),
        ("prelude in a-Moll", "A minor"),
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
        ("1 3/4 minutes of jazz", None, 105),
        ("waltz, 3/4 minor key", "3/4", None),
    ],
)
def test_signatures_and_lengths(text, signature, seconds):
    assert read_facts({text: 1})[1:3] == (signature, seconds)


@pytest.mark.parametrize(
    ("text", "seconds", "notice"),
    [
        ("intro jingle for a 45 minute podcast", None, None),
        ("outro for my 2 minute video", None, None),
        ("theme for an hour-long show", None, None),
        ("a 10 second jingle for a 45 minute podcast", 10, None),
        ("45 minute podcast intro", None, "not read as the length"),
        ("calm piano for a 45 minute yoga class", None, "not read as the length"),
        ("24 hour party music", None, "not read as the length"),
        ("music for a 2 minute video", 120, "is read as the length"),
        ("music for a 30 second ad", 30, None),
        ("looking for a 20 second upbeat track", 20, None),
        ("rain for 45 minutes", 2700, None),
        ("harp for a minute", 60, None),
        ("harp, 1,5 minutes", 90, None),
        ("harp, 1,200 seconds", 1200, "1200 s"),
        ("forty five seconds of harp", 45, None),
        ("harp, a minute and a half", 90, None),
        ("harp 1:30", 90, None),
        ("1 hour of rain", 3600, None),
        ("2 minute solo piano", 120, None),
        ("10 second intro", 10, None),
        ("30 seconds in D minor", 30, None),
        ("2 to 3 minutes of jazz", 180, None),
        ("two to three minutes of jazz", 180, None),
        ("the drums enter after 8 to 10 seconds", None, None),
        ("3 minute 80s synthwave", 180, None),
        ("2 minutes, 90s hip hop", 120, None),
        ("a 2 minute 50s rock song", 120, None),
        ("2 minute 1970s funk", 120, None),
        ("trap, 1 minute, 808s", 60, None),
        ("30 second 80s jingle", 30, None),
        ("1m 50s piano", 110, None),
        ("1 minute 50s of piano", 110, None),
        ("harp, 45 seconds, 2 minutes", None, "not read as the length"),
        ("20 seconds of harp, 40 seconds of drums", 20, "several lengths"),
        ("30s jingle", 30, None),
        ("lo-fi, 45s", 45, None),
        ("90s of rain", 90, None),
        ("lo-fi, 30s", 30, "For the decade"),
        ("60s jingle", 60, "For the decade"),
        ("30s swing", None, "read as a decade"),
        ("90s loop", None, "read as a decade"),
        ("80s synth pop", None, None),
        ("90s hip hop", None, None),
        ("swing of the 30s", None, None),
        ("1970s funk", None, None),
        ("trap with 808s", None, None),
        ("piano in A min", None, None),
        ("3:00 am lo-fi", None, None),
        ("the drop comes at 1:30", None, None),
        ("rock with a 10 second guitar solo", None, None),
        ("300 ms delay, 2 second reverb", None, None),
    ],
)
def test_a_length_is_the_musics_own_and_a_doubtful_one_is_noted(text, seconds, notice):
    facts = read_facts({text: 1})
    assert facts.seconds == seconds
    assert notice in facts.length_notice if notice else facts.length_notice is None


@pytest.mark.parametrize(
    ("text", "stated"),
    [
        ("lo-fi loop, 8 bars", {"loop": True, "bars": 8}),
        ("sixteen-bar drum loop", {"loop": True, "bars": 16}),
        ("12 bars of blues", {"bars": 12}),
        ("ambience that loops", {"loop": True}),
        ("12 bar blues", {}),
        ("pop with a 4 bar intro, a fill every 8 bars", {}),
        ("piano over a dusty drum loop, tape loops, a loop pedal", {}),
        ("harp, no loop", {}),
        ("A riser comes at the end of the loop. The kick plays for two bars.", {}),
        ("A harp is played. The song lasts for four bars.", {"bars": 4}),
        ("pop piano, chord progression Am F C G", {"chords": "Am F C G"}),
        ("chords: am f c g", {"chords": "am f c g"}),
        ("folk, chords G, D, and a fiddle", {"chords": "G, D"}),
        ("Dm7-G7-Cmaj7 on a Rhodes", {"chords": "Dm7-G7-Cmaj7"}),
        ("ii-V-I jazz", {"chords": "ii-V-I"}),
        ("chords C / / / G / / / on piano", {"chords": "C / / / G / / /"}),
        ("chords F major, C major", {"chords": "Fmajor, Cmajor"}),
        ("Am F C G, A minor", {"chords": "Am F C G", "key": Key(9, "minor")}),
        ("chords Am F C G a slow ballad I love", {"chords": "Am F C G"}),
        ("guitar in D A D G A D tuning, A A B A form", {}),
        ("chords a guitar plays, R&B A side", {}),
        ("a dorian guitar riff", {"mode": "dorian"}),
        ("dark and sad, minor", {"mode": "minor"}),
        ("a hit, major label sound", {}),
    ],
)
def test_bars_loops_chords_and_modes(text, stated):
    assert read_facts({text: 1}) == Facts(**stated)


def test_chords_that_cannot_be_read_are_noted():
    assert "'G77'" in read_facts({"chords C G77": 1}).chords_notice


def test_the_planner_reads_no_lengths_or_chords():
    assert without_numbers("3 minutes of 80s pop, 3 bars, Am F C") == "80s pop"


def test_the_heaviest_text_counts_and_no_text_breaks_the_reader():
    assert read_facts({"in D minor": 0.3, "in C major": 0.9, "3/4": -0.2})[:2] == (
        read_facts({"C major": 1}).key,
        None,
    )
    assert read_facts({}) == Facts()
    words = ["in", "key of", "A", "b", "#", "♭", "flat", "minor", "m", "maj", "3", "/", "4", "a"]
    words += ["minute", "sec", "-", " ", " ", " ", ",", "ſ", "K", "٣", "one", "\n", "ſix"]
    words += [
        " bars",
        " loop",
        "chords ",
        "C G ",
        "dorian",
        "30s",
        ":",
        "x2",
        " chords A G77 ",
        "3/4",
        " sparse ",
        " waltz ",
    ]
    rng = random.Random(0)
    found = [read_facts({"".join(rng.choices(words, k=9)): 1}) for _ in range(3000)]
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
        ("fröhliche Blasmusik", "English"),
        ("iloinen pöytälaulu", "English"),
        ("🎺🥁 !", "English"),
        ("🎸 rock", None),
        ("Dvořák symphony", None),
        ("forró with accordion", None),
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


def test_singing_in_a_negative_prompt_gets_no_warning(mini, recwarn):
    mini.encode_prompt("saxophone", negative_prompt="vocals")
    assert not recwarn
