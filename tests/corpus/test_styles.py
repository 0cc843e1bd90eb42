import random
import tomllib
from collections import Counter
from dataclasses import replace
from pathlib import Path

import pytest

from melody_hf.corpus.captions import write_captions, write_tags
from melody_hf.corpus.compose import compose
from melody_hf.corpus.style import load_styles, read_style, rotation, select_styles, table

STYLES = load_styles()


def captions_of(style, seed):
    return write_captions(compose(style, random.Random(seed)), random.Random(seed))


def test_at_least_thirty_instruments_and_thirty_genres():
    kinds = Counter(style.kind for style in STYLES.values())
    assert kinds["instruments"] >= 30
    assert kinds["bands"] + kinds["electronic"] >= 30


def test_every_prefix_of_the_rotation_is_balanced():
    order = rotation(select_styles())
    for stop in range(1, len(order) + 1):
        counts = Counter(style.name for style in order[:stop])
        assert all(
            abs(counts[name] - s.weight * stop / len(order)) < 1.5 for name, s in STYLES.items()
        )
    assert counts == {name: style.weight for name, style in STYLES.items()}


def test_selecting_styles():
    assert [style.name for style in select_styles("rock, harp,rock")] == ["harp", "rock"]
    names = {style.name for style in select_styles(["synthesized", "harp"])}
    assert {"techno", "chiptune", "maracas", "harp"} <= names and "piano" not in names


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"tempo": 3}, "tempo"),
        ({"harmony": "serial"}, "a harmony out of"),
        ({"parts": [{"play": ["kazoo"], "tune": "song"}]}, "no 'kazoo'"),
        ({"parts": [{"play": ["flute"], "patterns": "nothing"}]}, "no 'nothing'"),
        ({"parts": [{"play": ["flute"]}]}, "exactly one of"),
        ({"parts": [{"play": ["flute"], "patterns": ["1 q"]}]}, "symbol 'q'"),
        ({"parts": [{"play": ["kit"], "grooves": [{"gong": "x"}]}]}, "no 'gong'"),
        ({"waltz": 0.5, "parts": [{"play": ["flute"], "patterns": ["1 5"]}]}, "3 beats"),
        ({"waltz": 0.5, "parts": [{"play": ["flute"], "tune": "bebop"}]}, "3 beats"),
    ],
)
def test_a_mistake_in_a_style_is_named(change, message):
    fields = {"names": ["a", "b"], "bpm": [90, 100], "parts": [{"play": ["flute"], "tune": "song"}]}
    with pytest.raises(ValueError, match=f"'mine' in bands.toml.*{message}"):
        read_style("mine", "bands", fields | change)


def test_captions_run_from_a_name_to_a_description():
    for seed, style in enumerate(STYLES.values()):
        captions = captions_of(style, seed)
        assert len(captions) == 16
        assert captions[0] != captions[1] and all(
            any(name in c for name in style.names) for c in captions[:2]
        )
        assert all(caption.endswith(".") for caption in captions[12:])
        assert all(25 <= len(caption.split()) <= 70 for caption in captions[14:])
        assert not any("{" in caption or "bpm" in caption for caption in captions)


def test_moods_and_tempo_words_follow_the_music():
    slow_minor = replace(STYLES["flute"], bpm=(60, 60), minor=1)
    fast_major = replace(STYLES["flute"], bpm=(160, 160), minor=0)
    sombre, bright = (
        set(" ".join(c for seed in range(25) for c in captions_of(style, seed)).lower().split())
        for style in (slow_minor, fast_major)
    )
    assert {"sad", "slow", "minor"} <= sombre - bright
    assert {"happy", "fast", "major"} <= bright - sombre


def test_tags_name_only_the_instruments_that_play():
    heard = set()
    for seed in range(12):
        piece = compose(replace(STYLES["jazz"], guests=0), random.Random(seed))
        lead = piece.tracks[0].instrument.name
        assert {"saxophone", "trumpet"} & set(write_tags(piece)) == {lead}
        heard.add(lead)
    assert len(heard) == 2


@pytest.mark.parametrize("name", ["jazz", "house", "piano-duet"])
def test_a_guest_plays_the_tune_and_is_named(name):
    guests = set()
    for seed in range(25):
        piece = compose(replace(STYLES[name], guests=1), random.Random(seed))
        [lead] = [track.instrument for track in piece.tracks if track.part.tune]
        assert lead == piece.guest
        assert lead.name in write_captions(piece, random.Random(seed))[0]
        guests.add(lead.name)
    assert len(guests) >= 8
    assert name != "piano-duet" or "piano" not in guests


def test_a_mistyped_name_is_one_slip_away():
    pairs = [(c[0], c[10]) for c in (captions_of(STYLES["saxophone"], seed) for seed in range(40))]
    assert all(
        abs(len(name) - len(typed)) <= 1 and (Counter(name) - Counter(typed)).total() <= 1
        for name, typed in pairs
    )
    assert len({typed for name, typed in pairs if typed != name}) > 15


def test_the_benchmark_s_wordings_are_not_captions():
    wordings = tomllib.loads(
        (Path(__file__).parents[2] / "benchmarks" / "wordings.toml").read_text(encoding="utf-8")
    )
    held_out = {prompt.lower() for prompts in wordings.values() for prompt in prompts}
    known = {
        name
        for style in STYLES.values()
        for name in (*style.names, *table("kin").get(style.name, ()))
    }
    known |= {
        text.lower()
        for kind in ("sketches", "cues", "uses", "called", "portraits")
        for texts in table(kind).values()
        for text in texts
    }
    assert len(held_out) == 100
    assert not held_out & known


def test_kin_sketches_and_cues_belong_to_styles():
    assert {*table("kin"), *table("sketches"), *table("cues")} <= set(STYLES)


def test_percussion_is_given_no_key():
    text = " ".join(
        caption for seed in range(30) for caption in captions_of(STYLES["maracas"], seed)
    )
    assert "major" not in text and "melody" not in text


@pytest.mark.parametrize(
    ("name", "is_said"), [("ambient", True), ("techno", False), ("maracas", False)]
)
def test_only_a_piece_without_drums_is_said_to_have_none(name, is_said):
    text = " ".join(caption for seed in range(30) for caption in captions_of(STYLES[name], seed))
    denials = (
        "no drums",
        "without drums",
        "without any drums",
        "no percussion",
        "without percussion",
    )
    assert {denial in text for denial in denials} == {is_said}


def test_one_description_goes_without_the_name():
    texts = [captions_of(replace(STYLES["reggae"], guests=0), seed)[14:] for seed in range(20)]
    assert not any("reggae" in nameless.lower() for nameless, _ in texts)
    assert any("reggae" in named.lower() for _, named in texts)


def test_every_energy_has_words():
    assert {style.energy for style in STYLES.values()} - {""} == set(table("wording")["feelings"])


def test_the_style_in_the_manual_plays():
    manual = (Path(__file__).parents[2] / "docs" / "corpus.md").read_text(encoding="utf-8")
    section = manual.split("## Adding a style")[1]
    [(name, fields)] = tomllib.loads(section.split("```toml")[1].split("```")[0]).items()
    piece = compose(read_style(name, "bands", fields), random.Random(0))
    assert piece.harmony.beats_per_bar == 3
    assert len(piece.tracks) >= 3 and all(track.notes for track in piece.tracks)
