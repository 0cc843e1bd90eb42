import numpy as np
import pytest

from melody_hf import Plan, Section
from melody_hf.planning.outlines import around_lead
from melody_hf.prompts import featuring
from melody_hf.prompts.featuring import named_instruments

KNOWN = ["electric guitar", "flute", "organ", "pan flute", "saxophone"]


@pytest.mark.parametrize(
    ("texts", "names"),
    [
        ({"funk with Flutes": 1}, ["flute"]),
        ({"sax, organ": 1}, ["organ", "saxophone"]),
        ({"guitar or a pan": 1}, []),
        ({"electric guitar": 1, "organ": -1}, ["electric guitar"]),
        ({"electric": 1, "guitar": 1}, []),
        ({}, []),
    ],
)
def test_names_are_found_in_a_prompt(texts, names):
    assert named_instruments(texts, KNOWN) == names


@pytest.mark.parametrize(
    ("parts", "is_moved"),
    [
        ({"lead": ["flute"]}, True),
        ({"lead": ["piano"], "harmony": ["flute"]}, True),
        ({"lead": ["piano"]}, False),
    ],
)
def test_a_named_instrument_counts_only_while_it_plays(
    planned, seeded, monkeypatch, parts, is_moved
):
    plan, clips = Plan(120, "C", "4/4", [Section("verse", 1, "C", "E4:4", parts)], "none"), []
    for weight in (0, 5):
        monkeypatch.setattr(featuring, "NAME_WEIGHT", weight)
        clips.append(planned("funk flute", plan=plan, generator=seeded()).audios)
    assert np.array_equal(*clips) != is_moved


def test_a_named_instrument_still_counts_after_a_callback_changes_the_prompt(
    planned, seeded, monkeypatch
):
    plan = Plan(120, "C", "4/4", [Section("verse", 1, "C", "E4:4", {"lead": ["flute"]})], "none")
    other = planned.encode_prompt("harp")[0]

    def play(late_weight):
        def change(pipe, step, angle, tensors):
            monkeypatch.setattr(featuring, "NAME_WEIGHT", late_weight)
            return {"prompt_embeds": other}

        monkeypatch.setattr(featuring, "NAME_WEIGHT", 0)
        return planned("flute", plan=plan, generator=seeded(), callback_on_step_end=change).audios

    assert not np.array_equal(play(0), play(5))


def test_a_named_lead_keeps_one_accompanist_and_those_that_are_named():
    band = {"lead": ("flute",), "harmony": ("piano", "strings", "organ"), "bass": ("tuba",)}
    assert around_lead(band, {"organ"}) == band
    assert around_lead(band, {"flute", "organ"}) == band | {"harmony": ("piano", "organ")}
    assert around_lead({"lead": ("flute",)}, {"flute"}) == {"lead": ("flute",)}
