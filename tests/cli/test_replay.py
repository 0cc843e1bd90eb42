"""`info` and `--like`."""

import io
import json
import random
import warnings

import numpy as np
import pytest
import soundfile

from melody_hf.audio.markup import Markup
from melody_hf.audio.write import write_audio
from melody_hf.cli import main

pytestmark = pytest.mark.filterwarnings("error:Could not repeat")


def sound(name):
    return soundfile.read(name)[0]


@pytest.mark.parametrize(
    "flags",
    [
        ["--blend", "2", "flute", "--at", "1", "oboe"],
        ["--loop"],
        ["--count=2"],
        ["--layers", "--parts", "bass", "drums"],
    ],
)
def test_like_makes_the_same_samples(run, flags):
    own = ["--duration=2", "--bpm=200", "--temperature=0.5", "--negative-prompt=oboe", *flags]
    first = run("generate", "harp", "-o", "a.wav", *own)[1].split()[-1]
    again = run("generate", "--like", first, "-o", "b.wav")[1].split()[-1]
    np.testing.assert_allclose(sound(again), sound(first), atol=2e-4)


def test_like_keeps_the_plan(run, recipe_in):
    run("generate", "harp", "-o", "a.ogg", "--duration=2", "--key=C", "--chords=C", "--bpm=90")
    changes = {"cover": ["techno"], "moved": ["--key=D"], "longer": ["--duration=3"]}
    for name, flags in changes.items():
        assert run("generate", *flags, "--like=a.ogg", "-o", f"{name}.mp3")[0] == 0
    first, cover, moved, longer = map(recipe_in, ["a.ogg", *(f"{n}.mp3" for n in changes)])
    assert cover["plan"].split("melody")[0].split("parts")[0] in first["plan"]
    assert cover["prompts"] == [[0, {"techno": 1}]]
    assert 'chords = "D' in moved["plan"]
    assert longer["arguments"] == first["arguments"] | {"audio_duration": 3}


def test_redo_needs_a_take_and_info_names_the_change(run, refusal):
    assert "Name its file with --like" in refusal("generate", "harp", "--redo", "drums")
    flags = "--duration=2", "--bpm=240", "--time-signature=4/4", "--form=verse chorus", "--seed=1"
    assert run("generate", "harp", *flags, "--ending=none", "-o", "a.wav")[0] == 0
    with pytest.warns(UserWarning, match="a.wav has no score, so the performance is new from"):
        assert (
            run("generate", "--like=a.wav", "--redo", "chorus", "1", "--seed=2", "-o", "b.wav")[0]
            == 0
        )
    np.testing.assert_allclose(sound("b.wav")[:6000], sound("a.wav")[:6000], atol=1e-6)
    assert "changed from a take: redo" in run("info", "b.wav")[1]
    assert run("generate", "--like=b.wav", "-o", "c.wav")[0] == 0
    np.testing.assert_allclose(sound("c.wav"), sound("b.wav"), atol=1e-6)


def test_like_names_what_the_file_does_not_hold(run, tune):
    write_audio("song.wav", tune(1), 24_000, Markup({"title": "mine"}))
    assert "no recipe" in run("generate", "--like=song.wav")[2]
    run("generate", "--reference-audio=song.wav", "--duration=1", "-o", "a.wav")
    assert "reference_audio, which it does not hold" in run("generate", "--like=a.wav")[2]
    again = ("generate", "--like=a.wav", "--reference-audio=song.wav")
    assert "is the input" in run(*again, "-o", "a.wav")[2]


def test_info_shows_the_recipe_and_keeps_text_as_text(run):
    run("generate", "harp\x1b[2J\nseed: 1", "-o", "a.wav", "--duration=1", "--seed=9", "--key=G")
    _, out, _ = run("info", "a.wav")
    assert {"prompt: harp\\x1b[2J\\nseed: 1", "seed: 9", "model: model"} <= set(out.splitlines())
    assert 'key = "G major"' in out
    assert json.loads(run("info", "a.wav", "--json")[1])["settings"]["num_inference_steps"] == 2


def test_a_damaged_or_newer_recipe_gives_a_message(run, recipe_in, tune):
    warnings.simplefilter("ignore")  # none of these files holds its recipe's music
    run("generate", "harp", "-o", "a.wav", "--duration=0.5", "--parts=bass")
    whole, rng, refused = recipe_in("a.wav"), random.Random(0), 0
    odd = [None, -1, "x", [], {}, [[]], {"plan": "/x"}, [[0, {"a": "b"}]], 1e400]
    for _ in range(60):
        recipe = json.dumps(whole | {rng.choice(list(whole)): rng.choice(odd)})
        write_audio("b.wav", tune(0.1), 24_000, markup=Markup(recipe=recipe))
        refused += run("info", "b.wav")[0] + run("generate", "--like=b.wav", "-o", "c.wav")[0]
    assert 20 < refused < 120
    write_audio("b.wav", tune(0.1), 24_000, markup=Markup(recipe='{"version": 99}'))
    assert "Upgrade" in run("info", "b.wav")[2]


def test_info_prints_to_a_stream_that_lacks_the_prompts_letters(planned, tmp_path, monkeypatch):
    planned("café harp", 0.5).save(tmp_path / "a.wav")
    monkeypatch.setattr("sys.stdout", stream := io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert main(["info", str(tmp_path / "a.wav")]) == 0
    stream.flush()
    assert b"caf\\xe9 harp" in stream.buffer.getvalue()


@pytest.mark.parametrize(
    ("flags", "prompts"),
    [
        (["--blend", "0.25", "flute"], [[0, {"harp": 0.8, "flute": 0.2}], [1, {"oboe": 1}]]),
        (["--at", "0:01.5", "rock"], [[0, {"harp": 1}], [1, {"oboe": 1}], [1.5, {"rock": 1}]]),
        (["--at", "1", "rock"], [[0, {"harp": 1}], [1, {"rock": 1}]]),
    ],
)
@pytest.mark.filterwarnings("ignore:.*less than a bar")
def test_like_adds_a_blend_or_a_change_to_the_files_prompts(run, recipe_in, flags, prompts):
    run("generate", "harp", "--at", "1", "oboe", "--duration=2", "-o", "a.wav")
    run("generate", "--like=a.wav", *flags, "-o", "b.wav")
    assert recipe_in("b.wav")["prompts"] == prompts


def test_like_takes_a_flag_that_changes_nothing(run):
    flags = ("--duration=1", "--form=verse", "--bpm=240", "--count=1")
    run("generate", "harp", *flags, "-o", "a.wav")
    assert run("generate", "--like=a.wav", *flags, "-o", "b.wav")[0] == 0
    np.testing.assert_allclose(sound("b.wav"), sound("a.wav"), atol=2e-4)


@pytest.mark.parametrize(
    ("bits", "flags", "subtype"),
    [
        (16, ["-o", "b.flac"], "PCM_16"),
        (16, ["--bits=24"], "PCM_24"),
        (16, ["-o", "b.ogg"], "VORBIS"),
        (32, [], "FLOAT"),
        (32, ["-o", "b.flac"], "PCM_24"),
    ],
)
def test_like_keeps_the_depth_where_the_format_has_it(run, bits, flags, subtype):
    run("generate", "harp", "--duration=0.5", f"--bits={bits}", "-o", "a.wav")
    name = run("generate", "--like=a.wav", *flags)[1].strip()
    assert soundfile.info(name).subtype == subtype


@pytest.mark.parametrize(
    ("change", "flags", "message"),
    [
        (lambda r: r | {"stream": 1}, [], "Could not repeat .* other music"),
        (lambda r: r | {"stream": 1}, ["--loudness=-30"], "Could not repeat .* other music"),
        (lambda r: r | {"fingerprint": "0" * 16}, [], "Could not repeat .* samples differ"),
        (lambda r: {n: r[n] for n in r.keys() - {"fingerprint"}} | {"version": 1}, [], "too old"),
    ],
)
def test_like_says_when_it_could_not_repeat_the_take(run, recipe_in, change, flags, message):
    """The changed recipes stand for those of another machine or release."""
    run("generate", "harp", "--duration=1", "-o", "a.wav")
    markup = Markup(recipe=json.dumps(change(recipe_in("a.wav"))))
    write_audio("a.wav", sound("a.wav"), 24_000, markup=markup)
    with pytest.warns(UserWarning, match=message):
        assert run("generate", "--like=a.wav", *flags, "-o", "b.wav")[0] == 0
