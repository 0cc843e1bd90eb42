"""A section that returns keeps near the tokens of its last time."""

from unittest import mock

import numpy as np
import pytest
import torch

from melody_hf import Plan, Section, Timeline
from melody_hf.models.plan_sequence import PlanSequence
from melody_hf.models.tokens import table_rows
from melody_hf.music.tracks import COLUMNS, TRACKS_SIZE, Tracks
from melody_hf.sampling import sampler
from melody_hf.sampling.corrections import reprise
from melody_hf.sampling.tokens import write_window

VERSE = Section("verse", 1, "Dm", "A4 D5:2 E5")
CHORUS = Section("chorus", 1, "Bb", "F5:4")
BAR = 50  # tokens, at 120 bpm


def plan_of(*sections):
    return Plan(120, "D minor", "4/4", sections, ending="none")


def seconds_back(*sections):
    """In the middle of each bar."""
    bars = sum(section.bars for section in sections)
    return Tracks(plan_of(*sections)).since_last_played(2 * np.arange(bars) + 1).tolist()


def test_a_section_looks_back_to_its_latest_time():
    assert seconds_back(VERSE, CHORUS, VERSE, VERSE, CHORUS) == [np.inf, np.inf, 4, 2, 6]


@pytest.mark.parametrize(
    "other",
    [
        Section("verse2", 1, VERSE.chords, VERSE.melody),
        Section("verse", 1, "F", VERSE.melody),
        Section("verse", 1, VERSE.chords, "A4:4"),
        Section("verse", 1, VERSE.chords, VERSE.melody, ["lead"]),
    ],
)
def test_another_name_chord_tune_or_band_is_no_return(other):
    assert seconds_back(VERSE, other) == [np.inf, np.inf]


def test_a_section_with_no_name_is_no_return():
    assert seconds_back(*[Section(None, 1, "Dm")] * 2) == [np.inf, np.inf]


def test_a_longer_return_is_free_where_it_outlasts_the_first():
    longer = Section("verse", 2, VERSE.chords, VERSE.melody)
    assert seconds_back(VERSE, CHORUS, longer) == [np.inf, np.inf, 4, np.inf]


def test_nothing_returns_outside_the_plan_or_without_a_tempo():
    tracks = Tracks(plan_of(VERSE, VERSE))
    assert tracks.since_last_played(np.array([-1, 5])).tolist() == [np.inf, np.inf]
    assert Tracks(Plan(sections=[Section("verse", 1)] * 2)).since_last_played(np.ones(1)) == np.inf


def test_a_loop_counts_from_the_end_of_its_intro():
    score = PlanSequence(
        [(0, Tracks(plan_of(Section("intro", 1), VERSE, CHORUS, VERSE)))], period=6
    )
    assert score.since_last_played(0, 3 * BAR).tolist() == [np.inf] * 2 * BAR + [4] * BAR


def test_the_bias_is_to_the_earlier_token_if_it_is_remembered_and_no_ending_is_near(small):
    tokenizer = small.semantic_tokenizer
    written = torch.randint(2**32, (10,), generator=torch.Generator().manual_seed(0))
    tracks = torch.zeros(5, TRACKS_SIZE)
    tracks[1, COLUMNS["ending"]] = 1
    back = np.array([0.2, 0.2, 9, 0.04, np.inf])
    bias = reprise.reprise_bias(tokenizer, written, back, tracks)
    wanted = table_rows(written[5], 1024, 4) % 256
    assert bias[0].view(4, -1).argmax(1).tolist() == wanted.tolist()
    assert not bias[1:].any()
    assert reprise.reprise_bias(tokenizer, written, back[2:], tracks[2:]) is None


def bars_played(pipe, prompt):
    """The tokens of each bar of a verse, a chorus and the verse again, by stream."""
    windows = []

    def write(*arguments, **options):
        windows.append(write_window(*arguments, **options))
        return windows[-1]

    with mock.patch.object(sampler, "write_window", side_effect=write):
        pipe(prompt, plan=plan_of(VERSE, CHORUS, VERSE), generator=torch.Generator().manual_seed(0))
    return table_rows(torch.cat(windows, 1)[0], 1024, 4).split(BAR)


def test_a_return_is_nearer_to_the_first_time_and_leaves_the_earlier_music_alone(small):
    first, _, again = bars_played(small, "funk")
    with mock.patch.object(reprise, "STRENGTH", 0):
        unbiased_first, _, unbiased = bars_played(small, "funk")
    assert torch.equal(first, unbiased_first)
    centres = small.semantic_tokenizer.centres.float()
    near, far = ((centres[each] - centres[first]).square().mean() for each in (again, unbiased))
    assert near < 0.7 * far


def test_a_new_prompt_is_not_held_to_the_old_one(small):
    prompt = Timeline({0: "funk", 2: "harp"})
    biased = bars_played(small, prompt)
    with mock.patch.object(reprise, "STRENGTH", 0):
        assert torch.equal(biased[2], bars_played(small, prompt)[2])
