"""`melody-hf fit`, and `pipe.fit`, from files to files."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
from doc_examples import fenced_blocks
from songs import RATE, song, two_sounds

from melody_hf.audio.markup import Markup
from melody_hf.audio.read import load_audio
from melody_hf.audio.write import write_audio

TAGS = {"title": "Song", "artist": "Ada", "comment": "licensed"}


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    samples = song(12)[0]
    write_audio("a.flac", np.stack([samples, samples / 2]), RATE, Markup(TAGS, bpm=124), bits=16)
    write_audio("b.wav", samples[::2], RATE // 2)


def test_the_command_and_the_pipeline_write_the_same_file(run, planned):
    code, paths, report = run("fit", "a.flac", "--seconds", "0:17.5")
    assert (code, paths) == (0, "a-17.5s.flac\n")
    out = planned.fit("a.flac", 17.5)
    assert out.audios.shape == (1, 2, 17.5 * RATE) and str(out.fits[0]) in report
    assert ", clean" in report
    out.save("saved.flac")
    assert Path("saved.flac").read_bytes() == Path("a-17.5s.flac").read_bytes()
    assert load_audio("saved.flac").markup == Markup(TAGS, bpm=124)
    assert soundfile.info("saved.flac").subtype == "PCM_16"
    with pytest.raises(FileExistsError, match="is the input"):
        out.save("a.flac")


def test_each_of_a_list_keeps_its_format_and_gets_its_loop_points(run, planned):
    Path("out").mkdir()
    for _ in range(2):  # the second run replaces what the first wrote
        assert run("fit", "a.flac", "b.wav", "--loop", "-o", "out")[0] == 0
    out = planned.fit(["a.flac", "b.wav"], loop=True)
    assert (out.sample_rate, out.loop_starts) == ([RATE, RATE // 2], [0, 0])
    for name, samples in zip(["out/a-loop.flac", "out/b-loop.wav"], out.audios, strict=True):
        loop = load_audio(name)
        assert loop.markup.loop_samples(loop.sample_rate) == range(samples.shape[1])
        assert np.allclose(loop.samples, samples, atol=1e-6)
    with pytest.warns(UserWarning, match="An MP3 has no loop points"):
        run("fit", "b.wav", "--loop", "-o", "loop.mp3")


def test_one_input_that_fails_does_not_stop_the_others(run):
    write_audio("quiet.wav", np.zeros(9 * RATE), RATE)
    code, paths, message = run("fit", "quiet.wav", "b.wav", "--seconds=33")
    assert (code, paths) == (1, "b-33s.wav\n") and "quiet.wav: it is silent" in message


@pytest.mark.filterwarnings("ignore:There is no clean join")
def test_the_model_bridges_a_rough_join_by_its_seed_unless_forbidden(run, saved, seeded):
    write_audio("two.wav", two_sounds(), RATE)
    assert ", bridged" in run("fit", "two.wav", "--seconds=4", "--seed=3", "-o", "new.wav")[2]
    assert ", rough" in run("fit", "two.wav", "--seconds=4", "--no-bridge", "-o", "own.wav")[2]
    new, own = load_audio("new.wav").samples, load_audio("own.wav").samples
    out = saved[1].fit("two.wav", 4, generator=seeded(3))
    assert np.allclose(out.audios[0], new, atol=1e-6)
    assert np.allclose(saved[1].fit("two.wav", 4, bridge=False).audios[0], own, atol=1e-6)
    [join], changed = out.fits[0].joins, np.flatnonzero(new != own) / RATE
    assert join.changed[0] <= changed[0] < changed[-1] < join.changed[1] < join.at + 0.015


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("a.flac", "Give the length to fit as --seconds"),
        ("a.flac --seconds 2", "--seconds must be a number from 4 to 3600"),
        ("a.flac missing.wav --loop", "Cannot read missing.wav"),
        ("a.flac --loop -o a.flac", "is the input"),
        ("a.flac --loop -o a.txt", "Cannot tell the audio format"),
        ("a.flac b.wav --loop -o both.wav", "Several inputs go to a folder"),
        ("a.flac ./a.flac --loop", "2 inputs would be written to a-loop.flac"),
        ("a.flac b.wav --loop", "b-loop.wav would be replaced"),
        ("b.wav b-loop.wav --loop", "b-loop.wav is another"),
    ],
)
def test_a_mistake_is_refused_before_anything_is_written(refusal, arguments, message):
    Path("b-loop.wav").write_bytes(Path("b.wav").read_bytes())
    assert message in refusal("fit", *arguments.split())


def test_clean_joins_need_no_torch():
    program = (
        "import sys; from melody_hf.cli import main; "
        "sys.exit(main(['fit', 'b.wav', '--seconds=33']) or 'torch' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


def test_the_docs_examples_run(planned):
    write_audio("track.flac", song(20, 8000)[0], 8000)
    page = (Path(__file__).parents[2] / "docs" / "fitting.md").read_text(encoding="utf-8")
    for code in [code for language, code in fenced_blocks(page) if language == "python"][1:]:
        exec(code, {"pipe": planned})
    assert soundfile.info("track-72s.flac").duration == 72
    assert soundfile.info("menu.ogg").duration == pytest.approx(30, rel=0.1)
