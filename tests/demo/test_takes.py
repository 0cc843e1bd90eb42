"""The server's side of the page: orders, uploads, downloads and the disk."""

import io
import json
import random
import re
import secrets
import shutil
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile
from tunes import duet, write_midi
from visitor import Visitor

from melody_hf import Plan, Score, Section
from melody_hf.audio.decode import AudioFile
from melody_hf.audio.mastering import loudness_of
from melody_hf.audio.resample import resample
from melody_hf.cli import main
from melody_hf.demo import limits, takes
from melody_hf.demo.contents import write_outputs
from melody_hf.demo.downloads import write_download
from melody_hf.demo.lanes import lanes_of
from melody_hf.demo.orders import FIELDS
from melody_hf.demo.runner import PipelineRunner
from melody_hf.demo.store import SCORE, Take, TakeStore
from melody_hf.music.plan import plan_to_text
from melody_hf.music.score import score_to_midi
from melody_hf.pipeline.takes import read_recipe

STEREO = {"sample_rate": 48000, "channels": 2}
BIT = 2**-15
NAMES = [*FIELDS, *takes.INPUTS, "verb", "mute"]


def wav(samples, rate, **how):
    soundfile.write(content := io.BytesIO(), samples, rate, format="WAV", **how)
    return content.getvalue()


def test_eight_visitors_each_get_their_own_take_and_warnings(planned_url, planned_pipe, seeded):
    prompts = [f"piano {number}" + " with vocals" * (number % 2) for number in range(8)]

    def ask(number):
        visitor = Visitor(planned_url)
        take = visitor.make(prompt=prompts[number], seconds=1, seed=number)
        return visitor.samples(take), visitor.facts(take)["notices"]

    with ThreadPoolExecutor(8) as pool:
        results = list(pool.map(ask, range(8)))
    for number, (samples, notices) in enumerate(results):
        expected = planned_pipe(prompts[number], 1, generator=seeded(number), **STEREO)
        np.testing.assert_allclose(samples, expected.audios[0], atol=BIT)
        assert ["singing" in notice for notice in notices] == [True] * (number % 2)


@pytest.mark.parametrize(
    "order",
    [
        {"seconds": 2, "key": "Dm", "chords": "Dm | A", "parts": ["bass"], "temperature": 0.5},
        {"verb": "extend", "seconds": 1, "side": "start"},
        {"verb": "inpaint", "start": 0.5, "end": 1},
        {"verb": "vary", "strength": 0.3},
    ],
)
def test_the_python_makes_the_same_take(visitor, planned_pipe, tmp_path, monkeypatch, order):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(planned_pipe.folder, "planned")
    if "verb" in order:
        order = order | {"source": visitor.make(prompt="flute", seconds=2)}
    take = visitor.make(prompt="<b>'); raise SystemExit # harp", seed=3, **order)
    for name, route in visitor.facts(take)["files"].items():  # as the page's first lines do
        Path(name).write_bytes(visitor.http.get(f"ui{route}").content)
    exec(visitor.facts(take)["python"], {})
    np.testing.assert_allclose(visitor.samples(take), soundfile.read("result.wav")[0].T, atol=BIT)


def test_a_download_can_be_made_again_by_the_command(visitor, planned_pipe, tmp_path):
    take = visitor.make(prompt="harp", seconds=2, seed=5)
    (tmp_path / "take.flac").write_bytes(visitor.download(take, "flac", loudness=-23))
    again = [
        "--like",
        tmp_path / "take.flac",
        "--model",
        planned_pipe.folder,
        "-o",
        tmp_path / "b.wav",
    ]
    assert main(["generate", *map(str, again)]) == 0
    first, second = (soundfile.read(tmp_path / name)[0].T for name in ("take.flac", "b.wav"))
    assert loudness_of(first, 48000) == pytest.approx(-23, abs=0.1)
    np.testing.assert_allclose(first, second, atol=1e-3)


def test_the_midi_of_a_take_is_its_score(arranging, tmp_path):
    take, downloads = Take(tmp_path, {}), tmp_path / "downloads"
    downloads.mkdir()
    write_outputs(take, {"mix": arranging(score=duet())})
    assert Score.load(write_download(take, "mid", None, False, downloads)) == duet()


def test_a_lane_is_muted_within_its_part_and_its_python_runs(scored_pipe, tmp_path, monkeypatch):
    band = {"lead": ["flute"], "harmony": ["piano", "flute"], "bass": ["bass guitar"]}
    plan = Plan(240, "C", "2/4", [Section("verse", 4, "C | G", "E5 G5 | D5:2", band)], "none")
    (scratch := tmp_path / "scratch").mkdir()
    queue = takes.TakeQueue(PipelineRunner(scored_pipe), TakeStore(scratch))

    def made(**order):
        queue.accept(take := secrets.token_hex(16), {"verb": "generate"} | order, None)
        queue.work(SimpleNamespace(take=take))
        with queue.store.reading(take) as found:
            assert found, queue.status(take)
            lanes = {lane["name"]: lane["notes"] for lane in lanes_of(found)["lanes"]}
            return take, found, lanes

    first, source, before = made(prompt="piano", plan=plan_to_text(plan), loop=True, seed=1)
    _, take, after = made(like=first, mute=["harmony piano"])
    assert after == {name: notes for name, notes in before.items() if name != "harmony piano"}
    assert (take.facts["loop_start"], take.facts["notices"]) == (0, [])
    assert read_recipe(take.sound())["also"] == ["like", "plan"]  # the visitor gave no score
    with pytest.raises(ValueError, match="mute every lane"):
        made(like=first, mute=list(before))

    monkeypatch.chdir(tmp_path)
    shutil.copytree(scored_pipe.folder, "scored")
    for file, name in zip([source.file, take.folder / SCORE], take.facts["files"], strict=True):
        shutil.copy(file, name)
    exec(take.facts["python"], {})
    np.testing.assert_allclose(*(soundfile.read(x)[0] for x in (take.sound(), "result.wav")))


def test_midi_is_a_plan_for_a_checkpoint_with_no_scores(visitor):
    midi = visitor.upload(score_to_midi(duet()), "duet.mid")
    facts = visitor.facts(visitor.make(prompt="harp", midi=midi))
    assert (facts["bpm"], facts["key"], facts["frames"]) == (duet().plan.bpm, "C major", 96000)


def test_layers_sum_to_their_take(visitor):
    take = visitor.make(prompt="band", seconds=2, layers=True, parts=["bass", "drums"])
    archive = zipfile.ZipFile(io.BytesIO(visitor.download(take, layers=True, loudness=-23)))
    assert archive.namelist() == ["bass.wav", "drums.wav"]
    total = sum(soundfile.read(archive.open(name))[0].T for name in archive.namelist())
    np.testing.assert_allclose(total, visitor.samples(take, loudness=-23), atol=1e-3)


@pytest.mark.parametrize("limit", [5, pytest.param(limits.LONGEST_SECONDS, marks=pytest.mark.slow)])
def test_whatever_was_made_can_be_edited_and_nothing_longer_is_made(
    visitor, tune, monkeypatch, limit
):
    monkeypatch.setattr(limits, "LONGEST_SECONDS", limit)
    long = visitor.upload(wav(tune(limit - 2, 8000)[0], 8000))
    longer = visitor.make(verb="extend", source=long, seconds=2)
    assert visitor.facts(longer)["frames"] == limit * 48000
    assert visitor.make(verb="inpaint", source=longer, start=limit - 2, end=limit - 1)
    with pytest.raises(ValueError, match=f"would make {limit + 1} s, and the limit is {limit}"):
        visitor.order(verb="extend", source=longer, seconds=1)


def test_bad_orders_and_files_are_refused_by_cause_and_name_no_folder(visitor, tmp_path):
    source = visitor.make(prompt="harp", seconds=1)
    slow_loop = {"prompt": "a harp loop", "seconds": 5, "bpm": 30, "time_signature": "4/4"}
    cut = 'bpm = 240\ntime_signature = "4/4"\n[[sections]]\nbars = 1.5'
    slow = write_midi(tmp_path / "slow.mid", [(60, 4)] * 40, 40).read_bytes()
    for order, message in [
        ({"prompt": " "}, "The prompt is empty"),
        ({"negative_prompt": "a" * 600}, "negative prompt has 600 characters"),
        ({"seconds": 181}, "from 1 to 180"),
        ({"prompt": "a 20 minute symphony"}, "would last 1200 s"),
        ({"plan": 'bpm = 60\ntime_signature = "4/4"\n[[sections]]\nbars = 99'}, "would last 396 s"),
        ({"melody": visitor.upload(slow, "slow.mid", tune=True)}, "would last 24\\d s"),
        ({"prompt": "harp, 25 bars", "bpm": 30, "time_signature": "4/4"}, "would last 20\\d s"),
        (slow_loop | {"chords": "C | G | " * 13}, "would last 208 s"),
        (slow_loop | {"chords": "C | G | x300"}, "has 600 bars"),
        ({"prompt": "harp, 4000 bars"}, "has 4000 bars"),
        ({"chords": "C | Hx"}, "Hx"),
        ({"seconds": "long"}, "The length is 'long'"),
        ({"seed": 1.5}, "seed must be a whole number"),
        ({"num_inference_steps": 51}, "from 1 to 50"),
        ({"model": "other"}, "no option 'model'"),
        ({"reference": "../../x"}, "no longer has the reference"),
        ({"reference": "0" * 32}, "no longer has the reference"),
        ({"melody": "0" * 32}, "no longer has the tune"),
        ({"midi": source}, "must be MIDI"),
        ({"verb": "vary", "source": source}, "The strength must be"),
        ({"verb": "inpaint", "source": source, "start": 0, "end": 2}, "The end must be"),
        ({"verb": "extend", "seconds": 1}, "needs a source"),
        ({"like": source, "bpm": 30, "bars": 99}, "would last"),
    ]:
        with pytest.raises(ValueError, match=message):
            visitor.make(**{"prompt": "harp"} | order)
    intro = {"verb": "extend", "source": source, "seconds": 1, "side": "start"}
    for order, message in [  # refused in the form, and in its words
        ({"loop": True, "ending": "fade"}, "A loop never ends"),
        ({"loop": True, "hits": "2"}, "takes no hits"),
        ({"loop": True, "plan": cut}, "needs a plan of whole bars"),
        ({"plan": cut, "time_signature": "3/4"}, "Leave metre out"),
        ({"guidance_scale": "-1"}, "The guidance must be a number from 0 to 100, not -1[.]$"),
        ({"temperature": "200"}, "temperature must be"),
        ({"num_inference_steps": "2s"}, "The number of steps is '2s'"),
        ({"prompt": "harp at 999 bpm"}, "from 30 to 300"),
        ({"seed": "top_k"}, "The seed is 'top_k'"),
        ({"like": source, "redo": "bridge 9"}, "has no 'bridge 9' to redo"),
        ({"like": source, "mute": ["bass"]}, "has no score"),
        ({"verb": "inpaint", "source": source, "start": 1, "end": 1.04}, "The end must be"),
        ({"verb": "inpaint", "source": source, "start": ""}, "The start must be given"),
        (intro | {"ending": "fade"}, "An intro leads into its input"),
        (intro | {"seconds": ""}, "The seconds to add must be given"),
        ({"verb": "fit", "source": source, "prompt": ""}, "The length is empty"),
        ({"verb": "fit", "source": source, "loop": True}, "takes no prompt"),
        ({"verb": "accompany", "source": source}, "cannot accompany"),
    ]:
        with pytest.raises(ValueError, match=message) as refusal:
            visitor.order(**{"prompt": "harp"} | order)
        assert not re.search(r"\w[=(]|\w_\w+ |None|`", str(refusal.value))
    for content, is_tune, message in [
        (b"words", False, "Cannot read the clip"),
        (b"MThd broken", True, "^The file|MIDI"),
        (wav(np.zeros(8000), 8000), True, "tune|notes|silent"),
        (wav(np.zeros((800, 6)), 8000), False, "mono or stereo"),
    ]:
        with pytest.raises(ValueError, match=message) as refusal:
            visitor.upload(content, tune=is_tune)
        assert "melody-demo" not in str(refusal.value)
    for query, message in [({"kind": "exe"}, "no such file"), ({"loudness": 3}, "loudness")]:
        with pytest.raises(ValueError, match=message):
            visitor.download(source, **query)


def test_any_order_is_accepted_or_refused_and_never_fails_the_server(visitor):
    rng = random.Random(0)
    values = [None, "", "x", "C", "\ud800", 0, -1, 1, 2.5, 1e308, True, [], ["bass"], "0" * 32]
    values += [{"x": 1}, {"1": None}, [[0, 1]], [None]]
    for _ in range(150):
        order = {name: rng.choice(values) for name in rng.sample(NAMES, 2)}
        content = json.dumps({"verb": "generate", "seed": 0, "prompt": "harp"} | order)
        address = f"ui/takes/{'1' * 32}"
        assert visitor.http.put(address, content=content).status_code in (200, 400, 410), order
        visitor.http.delete(address)


def test_a_checkpoint_without_a_plan_still_makes_takes(url):
    visitor = Visitor(url)
    take = visitor.make(prompt="harp", seconds=1, loop=True)
    assert (visitor.facts(take)["notices"], len(visitor.samples(take))) == ([], 2)
    with pytest.raises(ValueError, match="key"):
        visitor.order(prompt="harp", key="C")


def test_the_line_is_bounded_and_forgets_those_who_left(visitor, monkeypatch):
    monkeypatch.setattr(limits, "QUEUE_SIZE", 2)
    first, second = (visitor.order(prompt="harp", seconds=1) for _ in range(2))
    assert [visitor.facts(take)["ahead"] for take in (first, second)] == [0, 1]
    visitor.order(first, prompt="harp", seconds=1)
    with pytest.raises(ValueError, match="2 takes are waiting"):
        visitor.order(prompt="harp")
    monkeypatch.setattr(takes, "FORGOTTEN_SECONDS", 0)
    assert visitor.make(prompt="harp", seconds=1)
    assert visitor.facts(first) is None


@pytest.mark.parametrize(("typed", "seconds"), [("0:02", 2), ("2s", 2), ("1,5 seconds", 1.5)])
def test_lengths_are_read_as_typed(visitor, typed, seconds):
    take = visitor.make(prompt="harp", seconds=typed, bpm="120 bpm", seed="7")
    assert (visitor.facts(take)["frames"], visitor.facts(take)["bpm"]) == (seconds * 48000, 120)
    longer = visitor.make(verb="extend", source=take, seconds=typed)
    assert visitor.facts(longer)["changed"] == [seconds, 2 * seconds]


@pytest.mark.parametrize(
    ("rate", "channels", "subtype", "peak"),
    [
        (44100, 2, "PCM_16", 1),
        (96000, 2, "PCM_24", 0.5),
        (22050, 1, "FLOAT", 1.4),
        (48000, 2, "FLOAT", 0.5),
    ],
)
def test_an_edit_keeps_the_uploads_own_samples(visitor, tune, rate, channels, subtype, peak):
    music = tune(2, rate, channels)
    content = wav(peak * music.T / np.abs(music).max(), rate, subtype=subtype)
    own = soundfile.read(io.BytesIO(content), dtype="float32", always_2d=True)[0].T
    source = visitor.upload(content)
    assert np.array_equal(visitor.samples(source), own)

    inpainted = visitor.make(verb="inpaint", source=source, start=0.8, end=1.2)
    assert soundfile.info(io.BytesIO(visitor.download(inpainted))).samplerate == rate
    changed = np.flatnonzero((visitor.samples(inpainted) != own).any(0)) / rate
    assert (changed[0], changed[-1]) == pytest.approx((0.8, 1.2), abs=0.1)

    twice = visitor.make(verb="extend", source=inpainted, seconds=1)
    assert np.array_equal(visitor.samples(twice)[:, : rate // 2], own[:, : rate // 2])


def test_an_edit_keeps_the_uploads_tags_and_not_its_name(visitor, tune, tmp_path):
    tags = {"title": "Über Nacht", "artist": "Me", "copyright": "2026 Me"}
    with soundfile.SoundFile(tmp_path / "a.flac", "w", 44100, 2) as file:
        for name, text in tags.items():
            setattr(file, name, text)
        file.write(tune(2, 44100, 2).T)
    source = visitor.upload((tmp_path / "a.flac").read_bytes(), "unreleased.flac")
    midi = write_midi(tmp_path / "a.mid", [(60, 1), (64, 1)], 120).read_bytes()
    edit = visitor.make(verb="inpaint", source=source, start=0.5, end=1, prompt="harp")
    follower = visitor.make(reference=source, melody=visitor.upload(midi, "unreleased.mid", True))
    for kind in ("wav", "flac", "ogg", "mp3"):
        for take in (source, edit):
            with AudioFile(visitor.download(take, kind)) as file:
                assert file.tags.items() >= tags.items()
        assert b"unreleased" not in visitor.download(edit, kind) + visitor.download(follower, kind)


def test_a_download_that_is_uploaded_again_has_its_own_tempo_key_and_chords(visitor):
    take = visitor.make(prompt="harp", seconds=3, bpm=152, key="A minor", chords="Am | F")
    first, again = map(visitor.facts, (take, visitor.upload(visitor.download(take, "flac"))))
    assert (again["bpm"], again["key"], again["chords"]) == (152, "A minor", first["chords"])


def test_the_player_gets_any_rate_in_pieces_without_a_seam(visitor, tune):
    music = tune(7.3, 44100)
    take = visitor.upload(wav(music.T, 44100, subtype="FLOAT"))
    whole, start = resample(music, 44100, 48000).repeat(2, 0), 12345
    while (piece := visitor.piece(take, start)) is not None:
        np.testing.assert_allclose(piece, whole[:, start : start + 3 * 48000], atol=BIT)
        start += piece.shape[1]
    assert start == visitor.facts(take)["frames"] == whole.shape[1]
