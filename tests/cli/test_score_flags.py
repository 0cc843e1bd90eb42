"""--band, --intensity and --score, and the MIDI of a checkpoint that reads notes."""

import json
from pathlib import Path

import pytest
import soundfile
from tunes import duet

from melody_hf import MeLoDyPipeline, Score

pytestmark = pytest.mark.filterwarnings("ignore")
SHORT = ("--duration=1.5", "--bpm=200", "--seed=1")


@pytest.fixture(scope="module")
def saved(arranging, tmp_path_factory):
    folder = tmp_path_factory.mktemp("private") / "model"
    arranging.save_pretrained(folder)
    return folder, MeLoDyPipeline.from_pretrained(folder)


def is_same(first, second):
    return (soundfile.read(first)[0] == soundfile.read(second)[0]).all()


def test_the_band_is_printed_and_a_take_is_repeated_with_its_band_and_intensity(run, recipe_in):
    flags = "--band=lead: flute; bass: bass guitar", "--intensity=0 0.6; 1 90%"
    code, _, said = run("generate", "funk", *SHORT, *flags, "--midi", "-o", "a.wav")
    assert code == 0 and "\nlead: flute; bass: bass guitar\n" in said
    assert "band: lead: flute; bass: bass guitar\n" in run("info", "a.wav")[1]
    assert Score.load("a.mid") == Score.load("a.wav") and pitched(Score.load("a.mid"), "bass")
    assert run("generate", "--like=a.wav", *flags, "-o", "b.wav")[0] == 0
    assert is_same("a.wav", "b.wav")
    assert run("generate", "--like=a.wav", "--duration=2", "-o", "c.wav")[0] == 0
    kept = recipe_in("c.wav")["arguments"]
    assert (kept["intensity"], kept["band"]) == (
        {"0.0": 0.6, "1.0": 0.9},
        recipe_in("a.wav")["band"],
    )


def pitched(score, part):
    return [note.pitch for staff in score.staves if staff.part == part for note in staff.notes]


def test_a_given_score_is_repeated_from_the_take_alone(run, recipe_in):
    duet().save("private.mid")
    flags = "--score=private.mid", "--key=D", "--bpm=200", "--duration=1.7", "--band=lead: piano"
    assert run("generate", *flags, "-o", "a.wav")[0] == 0
    assert "private" not in json.dumps(recipe_in("a.wav")) and recipe_in("a.wav")["inputs"]
    assert run("generate", "--like=a.wav", "--score=private.mid", "-o", "b.wav")[0] == 0
    Path("private.mid").unlink()
    assert run("generate", "--like=a.wav", "-o", "c.wav")[0] == 0
    assert is_same("a.wav", "b.wav") and is_same("a.wav", "c.wav")
    assert run("generate", "--like=a.wav", "--key=E", "--bpm=240", "-o", "d.wav")[0] == 0
    assert pitched(Score.load("d.wav"), "lead")[0] == pitched(duet(), "lead")[0] + 4


def test_an_edited_score_takes_the_place_of_a_takes_plan(run):
    run("generate", "funk", *SHORT, "--chords=Am", "--intensity=0.9", "-o", "a.wav")
    assert run("generate", "--like=a.wav", f"--score={duet().save('b.mid')}", "-o", "b.wav")[0] == 0
    assert Score.load("b.wav") == duet()


def test_the_sum_of_the_layers_has_the_whole_score(run, refusal):
    duet().save("duet.mid")
    assert run("generate", "--score=duet.mid", "--layers", "--midi", "-o", "a.wav")[0] == 0
    assert Score.load("a.mid") == Score.load("a.wav") == duet()
    assert Score.load("a-bass.wav").staves == duet().staves[1:]
    assert "made with score" in refusal("generate", "--like=a-bass.wav")
    assert "is the input" in refusal("generate", "--score=duet.mid", "--midi", "-o", "duet.wav")
    assert "takes no chords" in refusal("generate", "--score=duet.mid", "--chords=C")


def test_a_sheet_takes_them_as_columns_and_later_delivers_the_scores(run, recipe_in):
    duet().save("duet.mid")
    rows = [
        {"file": "a", "prompt": "funk", "band": ["bass guitar", "drums"], "duration": 1},
        {"file": "b", "prompt": "funk", "intensity": {"0": 0.2, "0:01": 1}, "duration": 2},
        {"file": "c", "score": "duet.mid", "band": {"lead": ["piano"]}},
    ]
    Path("cues.jsonl").write_text("\n".join(map(json.dumps, rows)))
    assert run("generate", "--sheet=cues.jsonl", "-o", "out")[0] == 0
    assert recipe_in("out/a.wav")["arguments"]["band"] == ["bass guitar", "drums"]
    assert recipe_in("out/b.wav")["arguments"]["intensity"] == {"0.0": 0.2, "1.0": 1}
    assert recipe_in("out/c.wav")["band"] == {"lead": ["piano"], "bass": ["bass guitar"]}
    assert "0 of 3" in run("generate", "--sheet=cues.jsonl", "--midi", "-o", "out")[2]
    assert all(Score.load(f"out/{name}.mid") == Score.load(f"out/{name}.wav") for name in "abc")
    assert run("generate", "--sheet=cues.jsonl", "--midi", "-o", "out")[1] == ""
