import random
import tomllib
from collections import Counter
from pathlib import Path

import pytest

from melody_hf.corpus.composer.compose import compose_piece
from melody_hf.corpus.sources.manifest import Library
from melody_hf.corpus.style import load_styles, read_style, rotation, select_styles, table

STYLES = load_styles()


def test_at_least_thirty_instruments_and_thirty_genres():
    kinds = Counter(style.kind for style in STYLES.values())
    assert kinds["instruments"] >= 30
    assert kinds["bands"] + kinds["electronic"] >= 30


def test_every_prefix_of_the_rotation_is_balanced():
    order = rotation(select_styles())
    for stop in range(1, len(order) + 1):
        counts = Counter(style.name for style in order[:stop])
        assert all(
            abs(counts[name] - s.weight * stop / len(order)) < max(1.5, s.weight / 6)
            for name, s in STYLES.items()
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
        ({"form": "fugue"}, "no form"),
        ({"metres": ["6-8"]}, "time signature"),
        ({"modes": ["sad"]}, "Cannot read the key"),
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


def test_every_energy_has_words():
    assert {style.energy for style in STYLES.values()} - {""} == set(table("wording")["feelings"])


def test_the_style_in_the_manual_plays():
    manual = (Path(__file__).parents[2] / "docs" / "corpus.md").read_text(encoding="utf-8")
    section = manual.split("## Adding a style")[1]
    [(name, fields)] = tomllib.loads(section.split("```toml")[1].split("```")[0]).items()
    piece = compose_piece(
        read_style(name, "bands", fields), Library(fonts=("any",)), random.Random(0)
    )
    assert piece.plan.beats_per_bar == 3
    assert len(piece.tracks) >= 3 and all(track.notes for track in piece.tracks)
