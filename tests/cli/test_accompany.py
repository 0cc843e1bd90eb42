"""`melody-hf accompany`."""

from pathlib import Path

import numpy as np
import pytest
import soundfile
from doc_examples import fenced_blocks
from songs import RATE, song

from melody_hf import Score

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture
def saved(arranging):
    return "model", arranging


@pytest.fixture(autouse=True)
def takes(run):
    soundfile.write("a.flac", song(4, tail=0.5)[0], RATE)
    soundfile.write("quiet.wav", np.zeros(RATE), RATE)


def test_each_input_gets_a_file_and_one_failure_stops_no_other(run):
    code, printed, said = run("accompany", "quiet.wav", "a.flac", "funk", "--parts=bass", "--midi")
    assert code == 1 and "quiet.wav: The recording is silent" in said
    assert printed.split() == ["a-accompaniment.flac", "a-accompaniment.mid"]
    assert soundfile.info("a-accompaniment.flac").frames == soundfile.info("a.flac").frames
    assert {staff.part for staff in Score.load("a-accompaniment.mid").staves} == {"bass"}


def test_a_mix_holds_the_input(run, recipe_in):
    assert run("accompany", "a.flac", "funk", "--parts=drums", "--mix", "-o", "b.wav")[0] == 0
    assert np.corrcoef(soundfile.read("a.flac")[0], soundfile.read("b.wav")[0])[0, 1] > 0.6
    assert recipe_in("b.wav")["verb"] == "accompany"


def test_nothing_of_the_users_is_replaced_and_a_wrong_name_is_no_prompt(refusal):
    Path("a-accompaniment.flac").write_text("mine")
    assert "a-accompaniment.flac" in refusal("accompany", "a.flac", "funk")
    assert "is the input" in refusal("accompany", "a.flac", "funk", "-o", "a.flac")
    assert "lost.wav" in refusal("accompany", "a.flac", "lost.wav", "--mix")
    assert "Create it first" in refusal("accompany", "a.flac", "quiet.wav", "-o", "b.wav")


def test_the_docs_examples_run(arranging):
    soundfile.write("guitar.wav", song(4, tail=0.5)[0], RATE)
    page = (Path(__file__).parents[2] / "docs" / "accompanying.md").read_text(encoding="utf-8")
    for code in [code for language, code in fenced_blocks(page) if language == "python"][1:]:
        exec(code, {"pipe": arranging})
    assert Score.load("band.mid").staves and Score.load("cover.mid") == Score.load("cover.flac")
    assert soundfile.info("song.flac").frames == soundfile.info("guitar.wav").frames
