"""Which files a command writes, and which it leaves alone."""

import os
import signal
from pathlib import Path

import mido
import numpy as np
import pytest
import soundfile
from tunes import write_midi

from melody_hf import MeLoDyPipelineOutput, Plan
from melody_hf.audio.write import write_audio

SHORT = ("generate", "harp", "--duration=0.5")


def sound(name):
    return soundfile.read(name)[0]


def listing():
    return sorted(path.name for path in Path().glob("[!.]*"))


def test_it_reports_its_choices_and_writes_the_plan_and_the_layers(run):
    flags = ["--bpm=120", "--key=Dm", "--time-signature=3/4", "--form=verse chorus", "--seed=4"]
    more = ["--duration=5", "--midi", "--save-plan=a.toml", "--layers", "--parts", "lead", "bass"]
    code, out, err = run("generate", "harp", "-o", "a.flac", *flags, *more)
    assert (code, err.splitlines()[0]) == (0, "120 bpm, D minor, 3/4, verse chorus, seed 4")
    assert out.split() == ["a.flac", "a-lead.flac", "a-bass.flac", "a.toml", "a.mid"]
    np.testing.assert_allclose(
        sound("a-lead.flac") + sound("a-bass.flac"), sound("a.flac"), atol=1e-5
    )
    assert any(message.type == "note_on" for message in mido.MidiFile("a.mid").tracks[1])
    assert Plan.load("a.toml").duration == pytest.approx(5, abs=0.01)


@pytest.mark.parametrize(
    ("flags", "derived"),
    [
        (["--midi"], "a.mid"),
        (["--layers", "--parts=drums"], "a-drums.wav"),
        (["--count=2"], "a-1.wav"),
        (["--count=2", "--midi"], "a-0.mid"),
        (["--count=2", "--save-plan=b.toml"], "b-1.toml"),
    ],
)
def test_a_derived_name_replaces_only_our_own_unchanged_file(run, refusal, flags, derived):
    command, path = (*SHORT, "-o", "a.wav", *flags), Path(derived)
    path.write_bytes(b"the user's own")
    assert f"{derived} would be replaced" in refusal(*command)
    path.unlink()
    assert run(*command, "--seed=1")[0] == 0
    first = path.read_bytes()
    assert run(*command, "--seed=2", "--bpm=97")[0] == 0
    assert path.read_bytes() != first
    path.write_bytes(path.read_bytes() + b"\n")
    assert f"{derived} would be replaced" in refusal(*command)


def test_a_named_path_is_replaced_and_leaves_no_other_file(run):
    for name in ("a.wav", "a.toml"):
        Path(name).write_text("old")
    assert run(*SHORT, "-o", "a.wav", "--save-plan=a.toml")[0] == 0
    assert (len(sound("a.wav")), bool(Plan.load("a.toml").sections)) == (12_000, True)
    assert sorted(path.name for path in Path().iterdir()) == ["a.toml", "a.wav"]


def test_an_input_is_replaced_only_on_request(run, refusal):
    write_midi("a.mid", [(60, 1)], 240)
    command = ("generate", "harp", "--melody=a.mid", "--midi", "-o", "a.wav")
    assert "a.mid is the input" in refusal(*command)
    assert run(*command, "--overwrite-input")[1].split() == ["a.wav", "a.mid"]


def test_two_runs_at_once_with_no_name_give_two_files(run, saved, monkeypatch):
    def load_while_another_runs(*_):
        monkeypatch.setattr("melody_hf.cli.loading.load_pipeline", lambda *_: saved[1])
        run(*SHORT, "--seed=1")
        return saved[1]

    monkeypatch.setattr("melody_hf.cli.loading.load_pipeline", load_while_another_runs)
    run(*SHORT, "--seed=2")
    assert listing() == ["harp.wav", "harp_2.wav"]


def test_a_name_is_held_while_it_is_written_and_freed_if_that_fails(run, monkeypatch):
    def save_while_another_runs(*_, **__):
        monkeypatch.setattr(MeLoDyPipelineOutput, "save", save)
        run(*SHORT)
        raise OSError("No space left on device")

    save = MeLoDyPipelineOutput.save
    monkeypatch.setattr(MeLoDyPipelineOutput, "save", save_while_another_runs)
    assert run(*SHORT)[0] == 1
    assert listing() == ["harp_2.wav"]


def test_a_smaller_band_leaves_no_layer_of_the_larger(run):
    run(*SHORT, "-o", "a.wav", "--layers", "--parts", "bass", "drums")
    run(*SHORT, "-o", "a.wav", "--layers", "--parts", "bass")
    assert listing() == ["a-bass.wav", "a.wav"]


def test_a_mix_that_is_named_like_a_layer_is_not_taken_for_one(run, refusal):
    run(*SHORT, "-o", "a-drums.wav", "--layers", "--parts=bass")
    message = refusal(*SHORT, "-o", "a.wav", "--layers", "--parts=bass")
    assert "a-drums.wav would be replaced" in message


def test_a_signal_to_stop_waits_until_the_files_are_whole(run, monkeypatch):
    def sync(_):
        signal.raise_signal(signal.SIGTERM)

    seen = []
    previous = signal.signal(signal.SIGTERM, lambda *_: seen.append(list(Path().glob("*partial*"))))
    monkeypatch.setattr(os, "fsync", sync)
    try:
        run(*SHORT, "-o", "a.ogg", "--midi")
    finally:
        signal.signal(signal.SIGTERM, previous)
    assert (seen, listing()) == ([[]], ["a.mid", "a.ogg"])


def test_a_file_names_no_input_and_no_folder(run, recipe_in, tune):
    write_audio("unreleased.wav", tune(1), 24_000)
    write_midi("secret.mid", [(60, 1)], 240)
    run(*SHORT, "--reference-audio=unreleased.wav", "--melody=secret.mid", "-o", "a.wav")
    content = Path("a.wav").read_bytes()
    assert not [word for word in (b"unreleased", b"secret", b"private") if word in content]
    assert [each[:7] for each in recipe_in("a.wav")["inputs"]] == ["sha256:"] * 2


def test_files_can_be_made_with_no_recipe(run):
    _, out, _ = run(*SHORT, "--no-recipe", "--layers", "--parts=bass", "-o", "a.flac")
    assert out.split() == ["a.flac", "a-bass.flac"]
    for name in out.split():
        assert "has no recipe" in run("info", name)[2]
        assert b"harp" not in Path(name).read_bytes()
