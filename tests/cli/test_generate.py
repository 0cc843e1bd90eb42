import struct
import subprocess
import sys

import numpy as np
import pytest
import soundfile

from melody_hf import cli
from melody_hf.cli import main

COMMAND = [sys.executable, "-m", "melody_hf"]


@pytest.fixture
def model(tiny, tmp_path, monkeypatch, tune):
    tiny.save_pretrained(tmp_path / "model")
    monkeypatch.chdir(tmp_path)
    soundfile.write("song.wav", tune(3, 44_100, 2).T, 44_100)
    return "--model=model"


def test_a_seed_gives_the_clip_that_python_gives(model, seeded, capsys):
    from melody_hf import MeLoDyPipeline

    assert main(["generate", "harp", "-o", "a.wav", "--duration=1.5", "--seed=7", model]) == 0
    expected = MeLoDyPipeline.from_pretrained("model")("harp", 1.5, generator=seeded(7)).audios[
        0, 0
    ]
    np.testing.assert_allclose(soundfile.read("a.wav")[0], expected, atol=1e-6)
    assert (capsys.readouterr().out, soundfile.SoundFile("a.wav").comment) == (
        "a.wav\n",
        "seed: 7, model: model",
    )


def test_without_an_output_each_call_makes_a_new_file_here(model, capsys):
    for _ in range(2):
        assert main(["generate", "../Jazz: piano?", "--duration=0.2", model]) == 0
    assert capsys.readouterr().out.split() == ["jazz-piano.wav", "jazz-piano_2.wav"]


@pytest.mark.parametrize(
    ("arguments", "shape", "title"),
    [
        (["extend", "song.wav", "--seconds=1"], (176_400, 2), ""),
        (
            ["inpaint", "song.wav", "harp", "--region", "0", "1", "--region", "2", "3"],
            (132_300, 2),
            "harp",
        ),
        (["vary", "song.wav", "--prompt=flute", "--strength=1"], (132_300, 2), "flute"),
        (["generate", "--reference-audio=song.wav", "--duration=2", "--loop"], (48_000,), ""),
        (["generate", "a", "--blend", "2", "b", "--duration=1"], (24_000,), "{'a': 1.0, 'b': 2.0}"),
        (
            ["generate", "a", "--at", "1", "b", "--duration=2"],
            (48_000,),
            "Timeline({0.0: 'a', 1.0: 'b'})",
        ),
    ],
)
def test_each_verb_has_its_command(model, arguments, shape, title):
    assert main([*arguments, "-o", "out.flac", model]) == 0
    assert (soundfile.read("out.flac")[0].shape, soundfile.SoundFile("out.flac").title) == (
        shape,
        title,
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["generate", ""], "prompt is empty"),
        (["generate", "a" * 10_001], "10,001 characters"),
        (["generate", "a", "--duration=nan"], "--duration"),
        (["generate", "a", "--duration=3601"], "--duration"),
        (["generate", "a", "--steps=0"], "--steps"),
        (["generate", "a", "--blend", "much", "b"], "is no number"),
        (["generate", "a", "-o", "nowhere/a.wav"], "no folder"),
        (["generate", "a", "-o", "a.txt"], "audio format"),
        (["generate", "a", "--device=abacus"], "not available"),
        (["generate", "a", "--model=./nowhere"], "no checkpoint"),
        (["extend", "missing.wav"], "missing.wav"),
        (["extend", "song.wav", "-o", "./song.wav"], "--overwrite-input"),
        (["inpaint", "song.wav", "--region", "2", "1"], "start before"),
    ],
)
def test_bad_input_gets_one_line(model, capsys, arguments, message):
    capsys.readouterr()
    assert main([arguments[0], model, *arguments[1:]]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def imports_of(code):
    listing = f"import sys\ntry:\n    {code}\nfinally:\n    print(*sys.modules, file=sys.stderr)"
    return set(
        subprocess.run(
            [sys.executable, "-c", listing], capture_output=True, text=True
        ).stderr.split()
    )


@pytest.mark.parametrize("arguments", [["--help"], ["generate", "a", "-o", "nowhere/a.wav"]])
def test_help_and_argument_errors_import_no_torch(arguments):
    modules = imports_of(f"from melody_hf.cli import main; main({arguments})")
    assert "melody_hf.cli.generate" in modules
    assert "torch" not in modules


def test_generating_imports_nothing_for_training(model):
    modules = imports_of(
        f"from melody_hf.cli import main; main(['generate', 'a', '--duration=1', '{model}'])"
    )
    assert "melody_hf.sampling.sampler" in modules
    unwanted = {
        f"melody_hf.{name}" for name in ("corpus", "data", "training", "evaluation", "demo")
    }
    assert not modules & (unwanted | {"datasets", "gradio", "fluidsynth"})


def test_a_missing_extra_is_named(monkeypatch, capsys):
    def run(args):
        raise ModuleNotFoundError(name="datasets.features")

    monkeypatch.setattr("melody_hf.cli.prepare.run", run)
    assert cli.main(["prepare", "music", "-o", "out"]) == 1
    assert '".[train]"' in capsys.readouterr().err


def test_a_stream_ends_quietly_when_its_pipe_closes(model):
    with subprocess.Popen(
        [*COMMAND, "generate", "a", "--stream", model], stdout=-1, stderr=-1
    ) as process:
        data = process.stdout.read(44 + 200_000)
        process.stdout.close()
        assert (process.wait(120), process.stderr.read()) == (0, b"")
    assert (data[:4], struct.unpack_from("<I", data, 24)[0]) == (b"RIFF", 24_000)
    assert np.frombuffer(data[44:], "<i2").any()


def test_a_change_with_no_first_prompt_warns(model):
    with pytest.warns(UserWarning, match="what to play before 5 s"):
        assert main(["generate", "--at", "5", "rock", "--duration=0.1", model]) == 0


def test_a_rate_and_channels_can_be_asked_for(model):
    with pytest.warns(UserWarning, match="nothing above 12 kHz, and is mono"):
        main(
            [
                "generate",
                "a",
                "--duration=0.5",
                "--sample-rate=48000",
                "--channels=2",
                "-o",
                "a.wav",
                model,
            ]
        )
    assert (soundfile.read("a.wav")[0].shape, soundfile.info("a.wav").samplerate) == (
        (24_000, 2),
        48_000,
    )
