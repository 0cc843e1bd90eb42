"""An edit keeps the tempo, key, plan and tags that its input's file states."""

import random
from dataclasses import replace

import numpy as np
import pytest

from melody_hf import Plan, Section
from melody_hf.audio.markup import Markup
from melody_hf.audio.read import Audio, load_audio
from melody_hf.audio.write import write_audio
from melody_hf.music.plan import chords_of_bars, melody_in_beats
from melody_hf.music.splicing import appended, overlaid, prepended

VERSE = Section("verse", 4, "F#m | D | A | E", "F#4:2 A4:2 | D5:4 | C#5:4 | B4:4")
CHORUS = Section("chorus", 2.5, "Bm | C#7", "D5:4 | C#5:4")
PLAN = Plan(176, "F# minor", "4/4", [VERSE, CHORUS], "none")  # faster than analysis would guess
BAR = 4 * 60 / 176


def chords(plan):
    return [bar for section in plan.sections for bar in chords_of_bars(section)]


def labels(plan):
    return plan.bpm, plan.key, plan.time_signature


@pytest.fixture(scope="module")
def take(planned, tmp_path_factory):
    return planned("piano", plan=PLAN).save(tmp_path_factory.mktemp("take") / "take.flac")[0]


def test_an_extension_adds_its_bars_to_the_plan_each_time(planned, take, tmp_path):
    earlier = PLAN
    for name in ("once.wav", "twice.ogg"):
        out = planned.extend(take, seconds=4)
        [plan], [take] = out.plans, out.save(tmp_path / name)
        assert labels(plan) == labels(PLAN) and out.bpms == [176]
        assert chords(plan)[: len(chords(earlier))] == chords(earlier)
        assert len(plan.sections) > len(earlier.sections)
        assert plan.sections[-1].start / BAR == pytest.approx(round(plan.sections[-1].start / BAR))
        assert plan.duration == pytest.approx(out.audios.shape[-1] / out.sample_rate, abs=0.01)
        markup = load_audio(take).markup
        assert (markup.bpm, markup.key) == (176, "F#m")
        earlier = plan


def test_an_intro_comes_before_the_plan(planned, take):
    [plan] = planned.extend(take, seconds=3, side="start").plans
    assert labels(plan) == labels(PLAN)
    assert [section.name for section in plan.sections] == ["intro", "verse", "chorus"]
    assert plan.sections[1].start == pytest.approx(3, abs=0.01)
    assert chords(plan)[-7:] == chords(PLAN)


def test_inpainting_changes_only_its_own_bars_of_the_plan(planned, take):
    [plan] = planned.inpaint(take, [(BAR, 3 * BAR)], chords="Bm").plans
    assert labels(plan) == labels(PLAN)
    assert [(s.name, s.bars) for s in plan.sections] == [("verse", 4), ("chorus", 2.5)]
    own, b_minor = chords(PLAN), chords(PLAN)[4]
    assert chords(plan) == [own[0], b_minor, b_minor, *own[3:]]
    outside = [note for note in melody_in_beats(PLAN) if not 4 <= note.start < 12]
    assert [note for note in melody_in_beats(plan) if not 4 <= note.start < 12] == outside


def test_a_variation_keeps_the_plan(planned, take):
    out = planned.vary(take)
    assert (chords(out.plans[0]), labels(out.plans[0])) == (chords(PLAN), labels(PLAN))
    assert out.bpms == [176]


def test_an_extension_at_another_tempo_has_its_own_plan(planned, take):
    out = planned.extend(take, seconds=3, bpm=90)
    assert out.bpms == [90] and labels(out.plans[0]) == (
        90,
        "F# minor",
        out.plans[0].time_signature,
    )


@pytest.mark.parametrize("recipe", ["cut", "{", "[]", '{"plan": 3}', '{"plan": "bpm = -1"}'])
def test_a_plan_that_does_not_fit_the_audio_is_not_used(planned, take, recipe):
    audio = load_audio(take)
    markup = audio.markup if recipe == "cut" else replace(audio.markup, recipe=recipe)
    out = planned.extend(Audio(audio.samples[:, :96_000], 24_000, markup), seconds=3)
    assert out.plans[0].first_beat > 2
    assert (out.bpms, out.plans[0].key) == ([176], "F# minor")


@pytest.mark.parametrize("bpm", [60, 120])
def test_a_tagged_tempo_says_which_pulse_is_the_beat(planned, tune, bpm):
    out = planned.extend(Audio(tune(8), 24_000, Markup(bpm=bpm, key="11A")), seconds=4)
    assert out.plans[0].bpm == pytest.approx(bpm, rel=0.01)


def test_a_take_with_no_plan_keeps_its_tempo(tiny, tmp_path):
    [take] = tiny("harp", 4, bpm=176).save(tmp_path / "take.wav")
    assert tiny.extend(take, seconds=1).bpms == tiny.inpaint(take, [(1, 2)]).bpms == [176]


@pytest.mark.parametrize(
    ("verb", "options", "delay"),
    [
        ("extend", {"seconds": 1}, 0),
        ("extend", {"seconds": 1, "side": "start"}, 1),
        ("inpaint", {"regions": [(1, 2)], "sample_rate": 16_000}, 0),
        ("vary", {}, 0),
    ],
)
def test_tags_and_loop_points_come_through(tiny, tune, tmp_path, verb, options, delay):
    tags = {"title": "Mine", "artist": "Åsa", "copyright": "2026 Åsa"}
    write_audio(tmp_path / "in.flac", tune(3), 24_000, Markup(tags, loop=(0.5, 2.5)))
    [path] = getattr(tiny, verb)(tmp_path / "in.flac", **options).save(tmp_path / "out.ogg")
    markup = load_audio(path).markup
    assert tags.items() <= markup.tags.items()
    assert markup.loop == pytest.approx((0.5 + delay, 2.5 + delay))


@pytest.mark.parametrize("seed", range(40))
def test_spliced_plans_span_both_parts_and_keep_the_old_bars(seed):
    rng = random.Random(seed)
    bpm, beats = rng.uniform(50, 200), rng.choice([3, 4])
    bar = beats * 60 / bpm

    def plan(chord, bars, first_beat):
        notes = " | ".join(["C4:1/2 D4:1/2" + " E4" * (beats - 1)] * int(bars[0]))
        sections = [
            Section("verse", each, chord, notes if not n else "") for n, each in enumerate(bars)
        ]
        return Plan(bpm, "C major", f"{beats}/4", sections, "none", first_beat)

    old = plan("C", [rng.randint(1, 4), round(rng.uniform(0.1, 4), 3)], 0)
    count, extra = len(chords(old)), round(rng.uniform(1, 3), 3)
    later = plan("G", [extra], count * bar)
    assert appended(old, later).duration == pytest.approx(later.duration)
    assert chords(appended(old, later)) == chords(old) + chords(later)
    intro = plan("G", [2], -2 * bar)
    assert prepended(old, intro).duration == pytest.approx(old.duration)
    start, end = sorted(rng.uniform(0, old.duration) for _ in range(2))
    new = plan("G", [count], np.ceil(start / bar) * bar)
    mixed = overlaid(old, new, (start, end))
    assert mixed.duration == old.duration
    is_new = [new.first_beat <= (n + 0.5) * bar < end for n in range(count)]
    assert [each != chords(old)[0] for each in chords(mixed)] == is_new
