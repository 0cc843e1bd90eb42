import platform
import struct
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
from tiny_models import shaken_tiny

from melody_hf import cli
from melody_hf.audio.write import write_audio
from melody_hf.cli import main


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    shaken_tiny().save_pretrained(folder := tmp_path_factory.mktemp("saved") / "model")
    return folder


@pytest.fixture
def model(folder, tmp_path, monkeypatch, tune):
    monkeypatch.chdir(tmp_path)
    soundfile.write("song.wav", tune(3, 44_100, 2).T, 44_100)
    return f"--model={folder}"


def test_a_seed_gives_the_clip_that_python_gives(model, folder, seeded, capsys):
    from melody_hf import MeLoDyPipeline

    assert main(["generate", "harp", "-o", "a.wav", "--duration=1.5", "--seed=7", model]) == 0
    expected = MeLoDyPipeline.from_pretrained(folder)("harp", 1.5, generator=seeded(7)).audios[0, 0]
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
        (["extend", "song.wav", "--seconds=1s"], (176_400, 2), ""),
        (
            ["inpaint", "song.wav", "harp", "--region", "0", "1", "--region", "0:02", "3s"],
            (132_300, 2),
            "harp",
        ),
        (["vary", "song.wav", "--prompt=flute", "--strength=1"], (132_300, 2), "flute"),
        (["generate", "--reference-audio=song.wav", "--duration=2", "--loop"], (48_000,), ""),
        (["generate", "a", "--blend", "2", "b", "--duration=1"], (24_000,), "{'a': 1.0, 'b': 2.0}"),
        (
            ["generate", "a", "--at", "1s", "b", "--duration=0:02"],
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
        (["generate", "a", "--blend", "much", "b"], "--blend is 'much'"),
        (["generate", "harp", "--prompt=techno"], "two prompts"),
        (["generate", "harp", "--at", "0", "techno"], "Two prompts start at 0 s"),
        (["generate", "a", "--at", "1", "b", "--at", "0:01", "c"], "Two prompts start at 1 s"),
        (["generate", "a", "--guidance-scale=1e12"], "--guidance-scale"),
        (["generate", "a", "--duration=1 hour", "--count=20", "--sample-rate=48000"], "GB"),
        (["generate", "a", "--stream", "--loop"], "Leave --loop out"),
        (["generate", "a", "--key=C"], "follows no plan"),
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


def test_a_missing_extra_is_named(monkeypatch, capsys):
    def run(args):
        raise ModuleNotFoundError(name="datasets.features")

    monkeypatch.setattr("melody_hf.cli.prepare.run", run)
    assert cli.main(["prepare", "music", "-o", "out"]) == 1
    assert '".[train]"' in capsys.readouterr().err


@pytest.mark.slow
def test_a_stream_ends_quietly_when_its_pipe_closes_and_imports_nothing_for_training(model):
    code = """
import contextlib, io, pathlib, sys
from melody_hf.cli import main
assert main(sys.argv[1:]) == 0
with contextlib.redirect_stderr(io.StringIO()):
    assert main(["generate", "a", "--duration=1", sys.argv[-1]]) == 0
pathlib.Path("modules").write_text(" ".join(sys.modules))
"""
    command = [sys.executable, "-c", code, "generate", "a", "--stream", model]
    with subprocess.Popen(command, stdout=-1, stderr=-1) as process:
        data = process.stdout.read(44 + 200_000)
        process.stdout.close()
        assert (process.wait(120), process.stderr.read()) == (0, b"")
    assert (data[:4], struct.unpack_from("<I", data, 24)[0]) == (b"RIFF", 24_000)
    assert np.frombuffer(data[44:], "<i2").any()
    modules = set(Path("modules").read_text().split())
    assert "melody_hf.pipeline.melody" in modules
    unwanted = {
        f"melody_hf.{name}" for name in ("corpus", "data", "training", "evaluation", "demo")
    }
    assert not modules & (unwanted | {"datasets", "gradio", "fluidsynth"})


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


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="The settings are glibc's.")
def test_a_commands_threads_reuse_each_others_memory_and_can_give_it_back():
    code = """
import threading, psutil
from melody_hf.jobs.process import release_memory, starting_up
with starting_up():
    start, kept, stop = psutil.Process().memory_info().rss, [], threading.Event()
def work(done):
    blocks = [b"x" * 50_000 for _ in range(1000)]
    kept.append(b"x" * 50_000)
    del blocks
    done.set()
    stop.wait()
for _ in range(4):
    threading.Thread(target=work, args=[done := threading.Event()]).start()
    done.wait()
print(psutil.Process().memory_info().rss - start)
release_memory()
print(psutil.Process().memory_info().rss - start)
stop.set()
"""
    held, left = map(int, subprocess.check_output([sys.executable, "-c", code]).split())
    assert left < 20e6 < held < 80e6


@pytest.mark.slow
def test_analysis_imports_no_library_of_models(tune, tmp_path):
    write_audio(path := tmp_path / "a.wav", tune(4), 24_000)
    modules = imports_of(f"from melody_hf.cli import main; main(['analyze', {str(path)!r}])")
    assert "melody_hf.analysis.hearing" in modules
    assert not modules & {"diffusers", "transformers"}
