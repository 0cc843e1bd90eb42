import numpy as np
import pytest

from melody_hf import Plan, Section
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
    assert named_instruments(texts, (), KNOWN) == names


@pytest.mark.parametrize(
    ("prompt", "options", "is_moved"),
    [
        ("funk flute", {"parts": ["lead"]}, True),
        ("funk flute", {"parts": ["harmony"]}, True),
        ("funk", {"band": ["flute"]}, True),
        ("funk flute", {"parts": ["bass"]}, False),
    ],
)
@pytest.mark.filterwarnings("ignore:The flute would play")
def test_a_named_instrument_counts_only_while_it_plays(
    planned, seeded, monkeypatch, prompt, options, is_moved
):
    clips = []
    for weight in (0, 5):
        monkeypatch.setattr(featuring, "NAME_WEIGHT", weight)
        clips.append(planned(prompt, 1, generator=seeded(), **options).audios)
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
