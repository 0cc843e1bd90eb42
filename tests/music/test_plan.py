import dataclasses
import random

import pytest

from melody_hf import Plan, Section
from melody_hf.music.plan import (
    chords_of_bars,
    plan_from_text,
    plan_to_text,
)

SONG = Plan(
    120,
    "Dm",
    "3/4",
    [
        Section("intro", 2, "Dm | A7", "", {"harmony": ["piano"]}, intensity=0.25),
        Section(
            "refrão",
            4,
            "Gm7 | C | Fmaj7 | Bb",
            "D5 E5:1/2 F5:3/2 | -:1 r A4 | C5:3",
            {"lead": ['a "fiddle"'], "bass": []},
        ),
    ],
    "final",
)


def test_sections_are_timed_by_the_tempo():
    assert [(s.start, s.end) for s in SONG.sections] == [(0, 3), (3, 9)]
    assert (SONG.key, SONG.duration) == ("D minor", 9)
    assert dataclasses.replace(SONG, bpm=60, first_beat=-1).sections[1].start == 5
    assert dataclasses.replace(SONG, bpm=None).duration is None
    assert Plan(60, None, "6/8", [Section(None, 2)]).duration == 4


@pytest.mark.parametrize(
    "plan", [SONG, Plan(), Plan(key="F", sections=[Section(None, 1, parts={})])]
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_saved_plan_opens_whole_after_any_editor(tmp_path, plan, encoding):
    path = plan.save(tmp_path / "song.toml")
    path.write_bytes(path.read_text("utf-8").replace("\n", "\r\n").encode(encoding))
    assert Plan.load(path) == plan


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("version = 2", "version = 3", "Upgrade"),
        ("version = 2", 'version = "2"', "no quotes"),
        ("bpm", "bmp", "Did you mean 'bpm'"),
        ("120.0", '"fast"', "bpm is 'fast'"),
        ("120.0", "nan", "bpm"),
        ("Fmaj7", "Fmag7", r"Section 2 \(refrão\): Bar 3.*Fmag7"),
        ("bars = 4", "bars = 3", "chords for 4"),
        ("bars = 4", "bars = 0", "bars is 0"),
        ("bars = 2", "", "no length"),
        ("0.25", "25", "intensity is 25. Give a number from 0 to 1"),
        ("0.25", '"low"', "intensity is 'low'"),
        ('"D minor"', "“D minor”", "straight quotes"),
        ("parts.lead", "parts.solo", "no part 'solo'"),
        ('"final"', '"big"', "no ending"),
    ],
)
def test_a_slip_in_a_plan_file_is_named(tmp_path, old, new, named):
    path = SONG.save(tmp_path / "song.toml")
    path.write_text(path.read_text("utf-8").replace(old, new), "utf-8")
    with pytest.raises(ValueError, match=f"song.toml.*{named}"):
        Plan.load(path)


def test_a_stored_plan_of_version_1_keeps_a_bar_for_each_slash():
    text = 'time_signature = "4/4"\n[[sections]]\nbars = 8\nchords = "C / / /, G . . ."\n'
    for header, bars in [
        ("version = 1\n", "CCCCGGGG"),
        ("", "CCCCGGGG"),
        ("version = 2\n", "CG" * 4),
    ]:
        plan = plan_from_text(header + text)
        assert "".join(bar[0].name() for bar in chords_of_bars(plan.sections[0])) == bars
        assert plan_from_text(plan_to_text(plan)) == plan


def test_a_sections_numerals_and_slashes_follow_the_plans_key_and_metre():
    plan = Plan(90, "D", "2/4", [Section("Pre-Chorus", 2, "I vi"), Section(None, 2, "D / A /")])
    assert [section.chords for section in plan.sections] == ["D | Bm", "D | A"]
    assert plan.sections[0].kind == "build"


@pytest.mark.filterwarnings("ignore:.*changes its")
@pytest.mark.parametrize("name", ["song.mid", "song.toml"])
def test_a_damaged_file_opens_or_is_refused_with_its_name(tmp_path, name):
    path, rng, refused = SONG.save(tmp_path / name), random.Random(0), 0
    whole = path.read_bytes()
    for _ in range(200):
        damaged = bytearray(whole[: rng.choice((None, None, rng.randrange(1, len(whole))))])
        damaged[rng.randrange(len(damaged))] = rng.randrange(256)
        path.write_bytes(damaged)
        try:
            Plan.load(path)
        except ValueError as error:
            assert name in str(error)
            refused += 1
    assert 0 < refused < 200


@pytest.mark.parametrize("chords", ["C/E|G/B", "|C/E|G/B|", "[C/E][G/B]"])
def test_slash_chords_with_no_space_between_them_stay_whole(chords):
    bars = chords_of_bars(Section(None, 2, chords))
    assert [[chord.name() for chord in bar] for bar in bars] == [["C/E"], ["G/B"]]
