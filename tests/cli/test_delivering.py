"""Sheets, `info`, `--like`, and the musical flags."""

import io
import json
import random
from pathlib import Path

import mido
import numpy as np
import pytest
import soundfile
from tunes import write_midi

from melody_hf import MeLoDyPipeline, Plan
from melody_hf.audio.markup import Markup
from melody_hf.audio.write import write_audio
from melody_hf.cli import jobs, main
from melody_hf.cli.recipes import find_recipe


@pytest.fixture(scope="module")
def saved(planned, tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved") / "model"
    planned.save_pretrained(folder)
    return folder, MeLoDyPipeline.from_pretrained(folder)


@pytest.fixture
def run(saved, tmp_path, monkeypatch, capsys):
    """Returns the exit code, and what it printed. The model is loaded only once."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("melody_hf.cli.loading.load_pipeline", lambda *_: saved[1])

    def command(*arguments):
        model = [f"--model={saved[0]}"] * (arguments[0] == "generate")
        return main([*arguments, *model]), *capsys.readouterr()

    return command


def sound(name):
    return soundfile.read(name)[0]


def test_it_reports_its_choices_and_writes_the_plan_and_the_layers(run):
    flags = ["--bpm=120", "--key=Dm", "--time-signature=3/4", "--form=verse chorus", "--seed=4"]
    more = ["--duration=5", "--midi", "--save-plan=a.toml", "--layers", "--parts", "lead", "bass"]
    code, out, err = run("generate", "harp", "-o", "a.flac", *flags, *more)
    assert (code, err) == (0, "120 bpm, D minor, 3/4, verse chorus, seed 4\n")
    assert out.split() == ["a.flac", "a-lead.flac", "a-bass.flac", "a.toml", "a.mid"]
    np.testing.assert_allclose(
        sound("a-lead.flac") + sound("a-bass.flac"), sound("a.flac"), atol=1e-5
    )
    assert any(message.type == "note_on" for message in mido.MidiFile("a.mid").tracks[1])
    assert Plan.load("a.toml").duration == pytest.approx(5, abs=0.01)


@pytest.mark.parametrize(
    "flags", [["--blend", "2", "flute", "--at", "1", "oboe"], ["--loop"], ["--count=2"]]
)
def test_like_makes_the_same_samples(run, flags):
    own = ["--duration=2", "--bpm=200", "--temperature=0.5", "--negative-prompt=oboe", *flags]
    first = run("generate", "harp", "-o", "a.wav", *own)[1].split()[-1]
    assert run("generate", "--like", first, "-o", "b.wav")[0] == 0
    np.testing.assert_allclose(sound("b.wav"), sound(first), atol=2e-4)


def test_like_keeps_the_plan_unless_the_change_needs_another(run):
    run("generate", "harp", "-o", "a.ogg", "--duration=2", "--key=C", "--chords=C", "--bpm=90")
    changes = {"cover": ["techno"], "moved": ["--key=D"], "longer": ["--duration=3"]}
    for name, flags in changes.items():
        assert run("generate", *flags, "--like=a.ogg", "-o", f"{name}.mp3")[0] == 0
    first, cover, moved, longer = (
        find_recipe(Path(f)) for f in ("a.ogg", *(f"{n}.mp3" for n in changes))
    )
    assert (cover["plan"], cover["prompts"]) == (first["plan"], [[0, {"techno": 1}]])
    assert 'chords = "D' in moved["plan"]
    assert longer["arguments"] == first["arguments"] | {"audio_duration": 3}


def test_like_names_what_the_file_does_not_hold(run, tune):
    write_audio("song.wav", tune(1), 24_000, Markup({"title": "mine"}))
    assert "no recipe" in run("generate", "--like=song.wav")[2]
    run("generate", "--reference-audio=song.wav", "--duration=1", "-o", "a.wav")
    assert (
        "reference_audio, which it does not hold ('song.wav')" in run("generate", "--like=a.wav")[2]
    )
    assert "is the input" in run("generate", "--like=a.wav", "-o", "a.wav")[2]


def test_info_shows_the_recipe_and_keeps_text_as_text(run):
    run("generate", "harp\x1b[2J\nseed: 1", "-o", "a.wav", "--duration=1", "--seed=9", "--key=G")
    _, out, _ = run("info", "a.wav")
    assert {"prompt: harp\\x1b[2J\\nseed: 1", "seed: 9", "model: model"} <= set(out.splitlines())
    assert 'key = "G major"' in out
    assert json.loads(run("info", "a.wav", "--json")[1])["settings"]["num_inference_steps"] == 2


def test_a_damaged_or_newer_recipe_gives_a_message(run, tune):
    run("generate", "harp", "-o", "a.wav", "--duration=0.5", "--parts=bass")
    whole, rng, refused = find_recipe(Path("a.wav")), random.Random(0), 0
    odd = [None, -1, "x", [], {}, [[]], {"plan": "/x"}, [[0, {"a": "b"}]], 1e400]
    for _ in range(60):
        recipe = json.dumps(whole | {rng.choice(list(whole)): rng.choice(odd)})
        write_audio("b.wav", tune(0.1), 24_000, markup=Markup(recipe=recipe))
        refused += run("info", "b.wav")[0] + run("generate", "--like=b.wav", "-o", "c.wav")[0]
    assert 20 < refused < 120
    write_audio("b.wav", tune(0.1), 24_000, markup=Markup(recipe='{"version": 2}'))
    assert "Upgrade" in run("info", "b.wav")[2]


@pytest.mark.filterwarnings("ignore:.*is no option")
def test_a_sheet_makes_only_what_is_missing_or_changed(run):
    Path("cues").mkdir()
    write_midi("cues/tune.mid", [(60, 1)], 240)
    rows = ["My game;;;;", "File name;Prompt;Length (s);Loop;Melody;Notes"]
    rows += [
        "boss/fight.ogg;=1+1;1,5;;;loud",
        "menu;harp;0:02;yes;;",
        "jingle.flac;bells;;no;tune.mid;",
    ]

    def make():
        Path("cues/a.csv").write_text("\r\n".join(rows), "utf-16")
        code, out, _ = run("generate", "--sheet=cues/a.csv", "-o", "out", "--time-signature=4/4")
        return code, out.split()

    assert make() == (0, ["out/boss/fight.ogg", "out/menu.wav", "out/jingle.flac"])
    assert (len(sound("out/boss/fight.ogg")), soundfile.SoundFile("out/boss/fight.ogg").title) == (
        36_000,
        "=1+1",
    )
    assert make() == (0, [])
    Path("out/menu.wav").unlink()
    write_midi("cues/tune.mid", [(62, 1)], 240)
    assert make() == (0, ["out/menu.wav", "out/jingle.flac"])
    rows[3] = rows[3].replace("harp", "flute")
    assert make() == (0, ["out/menu.wav"])


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("../b,harp,1,", "no name for a file inside"),
        ("C:\\b,harp,1,", "no name for a file inside"),
        ("/tmp/b,harp,1,", "no name for a file inside"),
        ("link/b,harp,1,", "link to outside"),
        ("A.WAV,harp,1,", "line 2 does"),
        ("mine,harp,1,", "not from a sheet"),
        ("b.aiff,harp,1,", "audio format"),
        ("b,,1,", "prompt is empty"),
        ("b,harp,soon,", "duration is 'soon'"),
        ("b,harp,1,verse verse verse verse verse verse", "6 sections"),
    ],
)
def test_a_bad_row_is_named_before_any_is_played(run, monkeypatch, tune, tmp_path, row, message):
    monkeypatch.setattr(jobs, "run_job", lambda *_: pytest.fail("It played."))
    Path("out").mkdir()
    Path("out/link").symlink_to(tmp_path)
    write_audio("out/mine.wav", tune(0.1), 24_000)
    Path("a.csv").write_text(f"file,prompt,duration,form\na,harp,1,\n{row}\n")
    code, _, err = run("generate", "--sheet=a.csv", "-o", "out")
    assert (code, "line 3" in err, message in err) == (1, True, True), err


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("durration", "Did you mean 'duration'"),
        ("model", "cannot be a column"),
        ("caption", "two columns"),
    ],
)
def test_a_column_that_would_be_misread_is_refused(run, header, message):
    Path("a.csv").write_text(f"file,prompt,{header}\na,harp,1\n")
    assert message in run("generate", "--sheet=a.csv", "-o", "out")[2]


def test_info_prints_to_a_stream_that_lacks_the_prompts_letters(planned, tmp_path, monkeypatch):
    planned("café harp", 0.5).save(tmp_path / "a.wav")
    monkeypatch.setattr("sys.stdout", stream := io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert main(["info", str(tmp_path / "a.wav")]) == 0
    stream.flush()
    assert b"caf\\xe9 harp" in stream.buffer.getvalue()
