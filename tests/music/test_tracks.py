import numpy as np
import pytest

from melody_hf import Plan, Section
from melody_hf.music.tracks import COLUMNS, Tracks

TIMES = np.arange(0.02, 17.8, 0.04)


def form_of(last_bars, ending):
    sections = [Section("verse", 4), Section("chorus", last_bars)]
    plan = Plan(120, "C major", "4/4", sections, ending)
    return Tracks(plan).at(TIMES, ())[:, COLUMNS["form"]]


@pytest.mark.parametrize("ending", ["none", "fade"])
def test_a_section_that_is_cut_within_a_bar_plays_as_the_whole_phrase_would(ending):
    np.testing.assert_allclose(form_of(4.9, ending), form_of(8, ending), atol=1e-6)


@pytest.mark.parametrize(("bars", "ending"), [(5, "none"), (4.9, "final")])
def test_a_section_of_whole_bars_or_with_a_closing_chord_ends_where_it_says(bars, ending):
    assert form_of(bars, ending)[-1, -1] > 0.9 > form_of(8, ending)[-1, -1]
