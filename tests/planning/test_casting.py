"""Who plays. The tiny planner's weights are random, so what holds with it holds with any."""

import random

import pytest

from melody_hf import Plan, Section, Timeline
from melody_hf.music.keys import NOTE_NAMES, parse_key
from melody_hf.music.tunes import Tune, TuneNote
from melody_hf.notices import collected
from melody_hf.planning.bands import around_lead, at_most
from melody_hf.planning.casting import exact_band
from melody_hf.prompts.instruments import read_wishes

TUNE = Tune([TuneNote(0, 1, 60), TuneNote(1, 1, 64)], None, None, None)


@pytest.fixture
def plan(planned, seeded):
    def write(prompt, seconds=2, seed=0, **options):
        given = {"bpm": 120, "time_signature": "4/4"} | options
        return planned.plan(prompt, seconds, generator=seeded(seed), **given)

    return write


def band_of(plan):
    band = {}
    for section in plan.sections:
        for part, names in section.parts.items():
            assert names
            band[part] = tuple(dict.fromkeys([*band.get(part, ()), *names]))
    return band


def players(plan):
    return {name for names in band_of(plan).values() for name in names}


def written(parts):
    return Plan(120, "C", "4/4", [Section("verse", 1, "C", None, parts)], "none")


@pytest.mark.parametrize("seed", range(6))
def test_who_is_named_plays_and_who_is_ruled_out_does_not(plan, seed):
    first, second, *others = random.Random(seed).sample(
        ["flute", "piano", "drums", "bass guitar"], 4
    )
    text = f"jazz with {first} and {second}, without {others[0]}"
    piece = plan(text, 32 if seed == 0 else 2, seed, negative_prompt=others[1])
    assert players(piece) == {first, second}


@pytest.mark.parametrize("seed", range(3))
def test_a_band_is_exactly_these(plan, seed):
    assert players(plan("jazz", seed=seed, band="Bass, pianist")) == {"bass guitar", "piano"}
    by_part = {"lead": ("piano",), "harmony": ("flute",)}
    assert band_of(plan("jazz", seed=seed, band=by_part)) == by_part
    assert band_of(plan("jazz", seed=seed, band=["piano"], melody=TUNE))["lead"] == ("piano",)


@pytest.mark.parametrize(
    ("prompt", "options", "notice", "playing"),
    [
        ("solo oboe", {}, "has no oboe, so the nearest plays: flute", {"flute"}),
        ("jazz", {"band": ["bansuri"]}, "has no bansuri", {"flute"}),
        ("jazz flute", {"band": ["drums"]}, "names flute, but only band plays", {"drums"}),
        ("jazz, no drums", {"band": ["drums"]}, "rules out drums, but band counts", {"drums"}),
        ("jazz flute", {"parts": ["drums"]}, "which parts leaves out", {"drums"}),
        ("jazz flute", {"plan": written(["drums"])}, "which the plan leaves out", {"drums"}),
        ("flute and drums", {"negative_prompt": "flute"}, "negative prompt rules", {"drums"}),
        ("jazz flute", {"plan": written({"lead": ["piano"]})}, "place of the plan's", {"flute"}),
        ("jazz", {"plan": written({"lead": ["sax"]})}, "has no sax", {"flute"}),
        ("jazz", {"plan": written(["bass", "drums"]), "band": "drums"}, "has no bass", {"drums"}),
    ],
)
def test_what_cannot_play_gets_a_notice(plan, prompt, options, notice, playing):
    with pytest.warns(UserWarning, match=notice):
        assert players(plan(prompt, **options)) == playing


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"band": {"bass": "flute"}}, "flute, which cannot play that. Move it to lead or harmony"),
        ({"band": ["drums"], "melody": TUNE}, "Nobody in band plays the melody"),
        ({"band": ["drums"], "chords": "C"}, "Drums alone"),
        ({"band": ["flute"], "parts": ["drums"]}, "nobody in band plays that"),
        ({"band": ["flute"], "negative_prompt": "woodwinds"}, "negative_prompt rules out"),
    ],
)
def test_a_band_that_clashes_is_refused(plan, options, message):
    with pytest.raises(ValueError, match=message):
        plan("jazz", **options)


def test_a_saved_plan_keeps_its_band_and_another_prompt_gives_a_cover(plan, tmp_path):
    path = plan("jazz flute", parts=["lead"]).save(tmp_path / "song.toml")
    for seed in range(1, 4):
        assert players(plan("jazz flute", seed=seed, plan=path)) == {"flute"}
    assert players(plan("jazz piano", plan=path)) == {"piano"}
    path.write_text(path.read_text().replace('lead = ["flute"]', 'lead = ["bass guitar"]'))
    edited = plan("jazz flute", plan=path)
    assert players(edited) == players(plan("techno", plan=edited)) == {"bass guitar"}


def test_a_band_stays_with_its_plan_until_another_is_given(plan):
    first = plan("jazz", band={"lead": "flute", "drums": "drums"})
    assert (
        plan("techno", seed=1, plan=first) == first == plan("jazz", plan=first, band="drums, flute")
    )
    assert players(plan("jazz", plan=first, band="piano, bass, drums")) == {
        "piano",
        "bass guitar",
        "drums",
    }


def test_a_named_instrument_joins_a_plans_own(plan):
    own = written({"lead": ["piano"], "harmony": []})
    assert band_of(plan("jazz flute", plan=own)) == {"lead": ("piano",), "harmony": ("flute",)}


@pytest.mark.parametrize("form", [None, "verse"])
def test_each_prompt_of_a_timeline_has_its_own_band(planned, seeded, monkeypatch, form):
    from melody_hf.pipeline import pieces

    arrangements, plan_piece = [], pieces.plan_piece
    monkeypatch.setattr(
        pieces, "plan_piece", lambda *a: arrangements.append(plan_piece(*a)) or arrangements[-1]
    )
    prompt, given = (
        Timeline({0: "solo flute", 2: "solo piano"}),
        {"bpm": 120, "time_signature": "4/4"},
    )
    piece = planned.plan(prompt, 4, form=form, generator=seeded(), **given)
    assert players(piece) == {"flute", "piano"}
    for (seconds, tracks), name in zip(
        arrangements[0].plans.entries, ["flute", "piano"], strict=True
    ):
        section = max(i for i, each in enumerate(piece.sections) if each.start <= seconds)
        assert {each for names in tracks.players[section].values() for each in names} == {name}


def test_a_band_plays_with_no_planner_to_choose():
    assert exact_band(["cello", "violin", "viola"], ["viola", "violin", "cello"]) == {
        "lead": ("violin",),
        "harmony": ("viola",),
        "bass": ("cello",),
    }


def test_a_named_lead_keeps_one_accompanist_and_those_that_are_named():
    band = {"lead": ("flute",), "harmony": ("piano", "strings", "organ"), "bass": ("tuba",)}
    assert around_lead(band, {"organ"}) == band
    assert around_lead(band, {"flute", "organ"}) == band | {"harmony": ("piano", "organ")}


def test_the_key_suits_the_lead_unless_one_is_given(plan):
    keys = [parse_key(plan("solo flute", 1, seed).key) for seed in range(12)]
    tonics = {NOTE_NAMES[key.major_tonic] for key in keys}
    assert len(tonics) > 2
    assert tonics <= {"C", "G", "D", "F", "Bb"}
    assert plan("solo flute in F# major").key == "F# major"


@pytest.mark.parametrize(
    ("prompt", "playing", "absent"),
    [
        (
            "country ballad with steel guitar, fiddle, banjo and harmonica",
            {"pedal steel", "fiddle", "banjo", "harmonica", "drums"},
            set(),
        ),
        ("flute, clarinet, oboe and bassoon", {"flute", "clarinet", "oboe", "bassoon"}, None),
        ("cello with a band", {"cello", "drums"}, set()),
        ("Hammond organ", {"organ"}, {"pipe organ"}),
        ("rock with tambourine", {"drums", "percussion"}, set()),
        ("metal without guitars", {"bass guitar", "drums"}, {"distorted guitar"}),
        ("rock, no guitar", {"bass guitar", "drums"}, {"electric guitar"}),
        ("funk, I don't want any horns", {"drums"}, {"brass"}),
        ("rock band, no percussion", {"bass guitar"}, {"drums"}),
        ("techno with drums", {"drum machine"}, {"drums"}),
    ],
)
def test_melody_small_fills_in_a_typical_band(small, seeded, prompt, playing, absent):
    with collected() as notices:
        found = players(small.plan(prompt, 2, generator=seeded()))
    assert not notices
    assert found == playing if absent is None else found >= playing and found.isdisjoint(absent)


def test_a_trio_or_a_quartet_has_no_more_players_than_that(plan):
    strings = {"lead": ("violin",), "harmony": ("violin", "viola", "cello"), "bass": ("cello",)}
    assert at_most(strings, 4, {"violin", "viola", "cello"})["harmony"] == ("violin", "viola")
    jazz = {"lead": ("flute",), "harmony": ("piano",), "bass": ("tuba",), "drums": ("drums",)}
    assert at_most(jazz, 4, ()) == jazz and at_most(jazz, 3, ()) == jazz | {"lead": ("piano",)}
    assert list(at_most(jazz, 3, {"flute"})) == ["lead", "harmony", "bass"]
    for guest in ("pop with a string trio", "a brass trio over a beat", "vocal trio", "pop duo"):
        assert read_wishes({guest: 1}).size is None
    assert all(len(players(plan("jazz trio", seed=seed))) <= 3 for seed in range(6))
