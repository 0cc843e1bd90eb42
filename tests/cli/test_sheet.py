"""`generate --sheet`."""

import json
import os
import random
import signal
import threading
import time
from pathlib import Path

import numpy as np
import pytest
import soundfile
from tunes import write_midi

from melody_hf import MeLoDyPipeline, Plan
from melody_hf.audio.markup import Markup
from melody_hf.audio.write import write_audio
from melody_hf.cli import main
from melody_hf.jobs.rehearsal import planning_may_refuse, request_of
from melody_hf.notices import collected

SHEET = ("generate", "--sheet=a.csv", "-o", "out")


def sound(name):
    return soundfile.read(name)[0]


@pytest.mark.filterwarnings("ignore:.*is no option")
def test_a_sheet_makes_only_what_is_missing_or_changed(run):
    Path("cues").mkdir()
    write_midi("cues/tune.mid", [(60, 1)], 240)
    rows = ["My game;;;;", "File name;Prompt;Length (s);Loop;Melody;Notes"]
    rows += [
        "boss/fight.ogg;=1+1;1,5;;;loud",
        "menu;harp;00:00:02;yes;;",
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
        ("b,harp at 900 bpm,1,", "bpm must be"),
        ("b,harp for 2 hours,,", "length in the prompt"),
        ("b,500 bars of harp in 7/4 at 30 bpm,,", "length of 500 bars"),
    ],
)
def test_a_bad_row_is_named_before_any_is_played(run, monkeypatch, tune, tmp_path, row, message):
    monkeypatch.setattr(MeLoDyPipeline, "_render", lambda *_, **__: pytest.fail("It played."))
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


@pytest.mark.parametrize(
    ("flag", "subtype"), [("--bits=16", "PCM_16"), ("--loudness=-35", "PCM_24")]
)
def test_another_format_gives_the_same_takes(run, flag, subtype):
    Path("a.csv").write_text("file,prompt,duration,count\na,harp,1,\nb,oboe,1,2\n")
    names = run(*SHEET)[1].split()
    before = list(map(sound, names))
    assert run(*SHEET, flag)[1].split() == names == ["out/a.wav", "out/b-0.wav", "out/b-1.wav"]
    for name, old in zip(names, before, strict=True):
        assert np.corrcoef(old, sound(name))[0, 1] > 0.999
        assert soundfile.info(name).subtype == subtype
        assert not np.array_equal(old, sound(name))


def test_midi_is_added_to_finished_takes_and_kept_up_to_date(run, recipe_in):
    Path("a.csv").write_text("file,prompt,duration,bpm\na,harp,1,120\n")
    run(*SHEET)
    take = Path("out/a.wav").read_bytes()
    assert run(*SHEET, "--midi")[:2] == (0, "out/a.mid\n")
    assert Path("out/a.wav").read_bytes() == take
    Path("a.csv").write_text("file,prompt,duration,bpm\na,harp,1,240\n")
    run(*SHEET)
    assert run(*SHEET, "--midi")[1] == "out/a.mid\n"
    assert Plan.load("out/a.mid").bpm == 240
    Path("out/a.mid").write_bytes(b"edited")
    with pytest.warns(UserWarning, match="line 2: out/a.mid is kept"):
        assert run(*SHEET, "--midi")[:2] == (0, "")


def test_a_changed_row_keeps_its_seed_and_no_stale_layer(run, recipe_in):
    Path("a.csv").write_text("file,prompt,duration,layers,parts\na,harp,0.7,yes,bass\n")
    assert run(*SHEET, "--midi")[1].split() == ["out/a.wav", "out/a-bass.wav", "out/a.mid"]
    assert run(*SHEET, "--midi")[:2] == (0, "")
    seed = recipe_in("out/a.wav")["seed"]
    Path("a.csv").write_text("file,prompt,duration\na,oboe,0.7\n")
    assert run(*SHEET)[1] == "out/a.wav\n"
    assert (recipe_in("out/a.wav")["seed"], Path("out/a-bass.wav").exists()) == (seed, False)


def test_a_take_that_cannot_be_repeated_is_kept(run, recipe_in, tune):
    Path("a.csv").write_text("file,prompt,duration\na,harp,3\nb,oboe,0.5\n")
    run(*SHEET)
    markup = Markup(recipe=json.dumps(recipe_in("out/a.wav")))
    samples = sound("out/a.wav")
    samples[-24_000:] = samples.std() * tune(1)[0]  # on another machine, the take ended otherwise
    write_audio("out/a.wav", samples, 24_000, markup=markup)
    take = Path("out/a.wav").read_bytes()
    code, out, err = run(*SHEET, "--bits=16")
    assert (code, out, Path("out/a.wav").read_bytes()) == (1, "out/b.wav\n", take)
    assert "Could not repeat the takes in out/a.wav" in err


def test_no_row_replaces_another_rows_input(run, refusal):
    Path("a.csv").write_text("file,prompt,duration\na,harp,1\n")
    run(*SHEET, "--midi")
    Path("a.csv").write_text("file,prompt,duration,midi,plan\na,oboe,1,yes,\nb,harp,,,out/a.mid\n")
    assert "line 2: out/a.mid is another row's input" in refusal(*SHEET)


def test_a_rows_midi_does_not_replace_the_users_own(refusal):
    Path("out").mkdir()
    write_midi("out/a.mid", [(60, 1)], 240)
    Path("a.csv").write_text("file,prompt\na,harp\n")
    assert "line 2: out/a.mid would be replaced" in refusal(*SHEET, "--midi")


def test_a_row_that_an_earlier_release_made_is_up_to_date(run, recipe_in, capsys):
    run("generate", "harp", "--duration=0.5", "-o", "a.wav")
    recipe = recipe_in("a.wav") | {
        "version": 1,
        "mark": "6ecc8eada2ebfa52",
    }  # as 2da2b77 marked this row
    del recipe["fingerprint"]
    Path("out").mkdir()
    write_audio("out/a.wav", sound("a.wav"), 24_000, markup=Markup(recipe=json.dumps(recipe)))
    Path("a.csv").write_text(
        "file,prompt,duration,key,hits,at,parts,steps,loop\n"
        "a,harp,0:08,Am,2; 4,3 oboe,bass lead,2,no"
    )
    assert main([*SHEET, "--bits=16", "--bpm=90", "--layers", "--seed=3"]) == 0
    assert capsys.readouterr().err == "0 of 1 rows to make.\n"


def test_a_rows_length_outranks_the_flags_in_bars_or_seconds(run):
    Path("a.csv").write_text("file,prompt,bars,duration\na,harp,,\nb,harp,1 bar,\nc,harp,,0.5 s\n")
    names = run(*SHEET, "--bars=2", "--bpm=240", "--time-signature=4/4", "--ending=none")[1].split()
    assert [soundfile.info(name).duration for name in names] == pytest.approx([2, 1, 0.5], abs=0.01)


def test_a_row_named_like_a_layer_is_not_taken_for_a_stale_one(run):
    Path("a.csv").write_text("file,prompt,layers,parts\na-bass,harp,yes,bass\na,oboe,,\n")
    names = run(*SHEET, "--duration=0.5")[1].split()
    assert [name for name in names if Path(name).exists()] == [
        "out/a-bass.wav",
        "out/a-bass-bass.wav",
        "out/a.wav",
    ]


def test_only_rows_that_planning_may_refuse_are_planned_ahead(run, monkeypatch, recipe_in):
    seeds = []
    monkeypatch.setattr(
        MeLoDyPipeline, "plan", lambda _, generator, **__: seeds.append(generator.initial_seed())
    )
    Path("a.csv").write_text("file,prompt,key,form,intensity\na,harp,Am,,0.3\nb,oboe,,verse,\n")
    assert run(*SHEET, "--duration=1")[0] == 0
    assert seeds == [recipe_in("out/b.wav")["seed"]]


def test_planning_follows_every_request_that_is_not_planned_ahead(planned):
    rng, followed = random.Random(0), 0
    words = ["", "", "no drums", "in F# minor", "in 7/8", "at 300 bpm", "for 0.2 s", "a loop"]
    words += ["2 bars", "chords C F G", "lifts at 0:01", "drops at 0:30", "drums only", "stinger"]
    options = {
        "audio_duration": [0.3, 1, 1.4, 3],
        "bpm": [30, 300],
        "loop": [True],
        "key": ["Eb", "D dorian"],
        "time_signature": ["1/4", "12/8", "31/16"],
        "ending": ["final", "fade"],
        "parts": [["drums"], ["lead", "bass"]],
        "intensity": [0, 1, {0: 0.1, 9: 0.9}],
        "negative_prompt": ["piano, drums, bass"],
    }
    for _ in range(120):
        arguments = {name: rng.choice(x) for name, x in options.items() if rng.random() < 0.4}
        arguments["prompt"] = ", ".join(["piano", *rng.sample(words, 2)])
        try:
            [row] = request_of(planned, "__call__", arguments).rows
        except ValueError:
            continue
        if not planning_may_refuse(row):
            with collected():
                followed += planned.plan(**arguments).duration > 0
    assert followed > 15


def test_a_row_is_saved_while_the_next_is_played_and_a_signal_waits_for_it(run, monkeypatch):
    is_playing, render, sync = threading.Event(), MeLoDyPipeline._render, os.fsync

    def second_row_is_stopped(pipe, verb, request, *rest):
        if request.rows[0].label == "oboe":
            is_playing.set()
            signal.raise_signal(signal.SIGTERM)
        return render(pipe, verb, request, *rest)

    def late_sync(file):
        assert is_playing.wait(60)
        time.sleep(0.1)
        sync(file)

    monkeypatch.setattr(MeLoDyPipeline, "_render", second_row_is_stopped)
    monkeypatch.setattr(os, "fsync", late_sync)
    Path("a.csv").write_text("file,prompt,duration\na,harp,0.5\nb,oboe,0.5\n")
    before = signal.getsignal(signal.SIGTERM)
    with pytest.raises(SystemExit, match="143"):
        run(*SHEET, "--midi")
    assert sorted(path.name for path in Path("out").glob("[!.]*")) == ["a.mid", "a.wav"]
    assert signal.getsignal(signal.SIGTERM) == before


def test_a_row_that_cannot_be_saved_is_named(run, monkeypatch):
    def full(_):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    Path("a.csv").write_text("file,prompt,duration\na,harp,0.5\nb,oboe,0.5\n")
    code, out, err = run(*SHEET)
    assert (code, out, list(Path("out").glob("[!.]*"))) == (1, "", [])
    assert "line 2: Cannot write out/a.wav" in err


@pytest.mark.parametrize("is_terminal", [True, False])
def test_progress_is_shown_on_a_terminal(run, monkeypatch, is_terminal):
    monkeypatch.setattr("sys.stderr.isatty", lambda: is_terminal)
    Path("a.csv").write_text("file,prompt,duration\na,harp,0.5\n")
    _, out, err = run(*SHEET)
    assert out == "out/a.wav\n"
    assert [step in err for step in ("Reading", "Checking", "Making")] == [is_terminal] * 3
