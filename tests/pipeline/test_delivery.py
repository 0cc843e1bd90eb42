"""Loudness, loops, layers, and what other programs read in the files."""

import ctypes
import json
import struct

import av
import numpy as np
import pytest
import soundfile

from melody_hf import Plan, Section
from melody_hf.audio.markup import Markup
from melody_hf.audio.mastering import gain_to_loudness
from melody_hf.audio.read import load_audio
from melody_hf.audio.write import write_audio

BAND = ["harmony", "bass"]
SECTIONS = [Section("intro", 1, "D", "", BAND), Section("é\n=x", 2, "G | A", "", BAND)]
SONG = Plan(180, "F# minor", "3/4", SECTIONS, "none")


def ffmpegs_meter(samples, rate):
    """The loudness and the true peak, in dB."""
    layout, graph = ["mono", "stereo"][len(samples) - 1], av.filter.Graph()
    source = graph.add_abuffer(sample_rate=rate, format="fltp", layout=layout)
    graph.link_nodes(source, graph.add("ebur128", "metadata=1:peak=true"), graph.add("abuffersink"))
    graph.configure()
    frame = av.AudioFrame.from_ndarray(np.ascontiguousarray(samples), format="fltp", layout=layout)
    frame.sample_rate, frame.pts = rate, 0
    graph.push(frame)
    graph.push(None)
    facts = {}
    with pytest.raises(av.EOFError):
        while True:
            facts |= graph.pull().metadata
    return float(facts["lavfi.r128.I"]), 20 * np.log10(float(facts["lavfi.r128.true_peak"]))


@pytest.mark.parametrize(
    ("rate", "channels", "target"), [(48_000, 2, -16), (24_000, 1, -11), (44_100, 2, -9)]
)
def test_ffmpeg_agrees_on_the_loudness_and_the_true_peak(tune, rate, channels, target):
    music = tune(6, rate, channels)
    music[:, rate :: rate // 2] += 0.5  # clicks, whose true peaks lie between the samples
    music[:, rate + 1 :: rate // 2] += 0.5
    loudness, peak = ffmpegs_meter(music * gain_to_loudness(music, rate, target), rate)
    assert loudness == pytest.approx(target, abs=0.5)
    assert peak <= -1


def test_a_loudness_out_of_reach_or_of_silence_is_said():
    clicks = np.zeros((1, 48_000), np.float32)
    with pytest.warns(UserWarning, match="silent"):
        gain_to_loudness(clicks, 24_000, -16)
    clicks[:, ::2400] = 0.5
    with pytest.warns(UserWarning, match="reaches only"):
        assert np.abs(clicks * gain_to_loudness(clicks, 24_000, -8)).max() < 0.9


def test_every_verb_with_a_file_takes_a_loudness(tiny, tune):
    for out in (
        tiny("harp", 3, loudness=-30),
        tiny.extend((24_000, tune(2)), seconds=1, loudness=-30),
    ):
        assert ffmpegs_meter(out.audios[0], 24_000)[0] == pytest.approx(-30, abs=0.5)


@pytest.fixture(scope="module")
def looped(planned):
    return planned("harp", plan=SONG, loop=True, parts=BAND, sample_rate=44_100, channels=2)


def test_a_loop_after_an_intro_joins_as_its_end_does(looped):
    [audio], [start] = looped.audios, looped.loop_starts
    assert (start, audio.shape) == (44_100, (2, 3 * 44_100))
    np.testing.assert_allclose(audio[:, start - 4 : start], audio[:, -4:], atol=2e-3)


def ask_libsndfile(path, command, layout):
    answer = ctypes.create_string_buffer(struct.calcsize(layout))
    with soundfile.SoundFile(path) as file:
        pointer = soundfile._ffi.from_buffer(answer)
        assert soundfile._snd.sf_command(file._file, command, pointer, len(answer))
    return struct.unpack(layout, answer)


def test_libsndfile_reads_a_wavs_loop_tempo_metre_and_key(looped, tmp_path):
    [path] = looped.save(tmp_path / "a.wav", bits=16)
    instrument = ask_libsndfile(path, 0x10D0, "i6bi" + "iIII" * 16)
    assert (instrument[7], *instrument[9:11]) == (1, 44_100, 3 * 44_100)
    assert ask_libsndfile(path, 0x10E0, "hhiifi6i")[:6] == (3, 4, 801, 9, 180, 66)
    assert soundfile.info(path).subtype == "PCM_16"
    assert json.loads(load_audio(path).markup.recipe) == looped.recipes[0]


@pytest.mark.filterwarnings("ignore:An MP3 has no loop")
@pytest.mark.parametrize("suffix", ["wav", "flac", "ogg", "mp3"])
def test_ffmpeg_reads_the_tags_and_the_sections(looped, tmp_path, suffix):
    [path] = looped.save(tmp_path / f"a.{suffix}")
    with av.open(str(path)) as file:
        tags = {k.upper(): v for k, v in (file.metadata | file.streams[0].metadata).items()}
        marks = [(c["start"] * c["time_base"], c["metadata"]["title"]) for c in file.chapters()]
    assert marks == [(0, "intro"), (1, "é\n=x")]
    expected = {"BPM": "180", "INITIALKEY": "F#m", "LOOPSTART": "44100", "LOOPLENGTH": "88200"}
    expected = {"wav": {}, "mp3": {"TBPM": "180", "TKEY": "F#m"}}.get(suffix, expected)
    assert tags.items() >= (expected | {"TITLE": "harp"}).items()
    assert suffix == "mp3" or soundfile.info(path).frames == 3 * 44_100


@pytest.mark.parametrize("suffix", ["ogg", "flac"])
@pytest.mark.parametrize("size", [0, 254, 255, 64_900, 65_025, 200_000])
def test_comments_of_any_size_leave_the_sound(tune, tmp_path, suffix, size):
    plain, marked = tmp_path / f"plain.{suffix}", tmp_path / f"marked.{suffix}"
    write_audio(plain, tune(1), 24_000)
    write_audio(marked, tune(1), 24_000, Markup({"title": "a"}, recipe="x" * size))
    np.testing.assert_array_equal(soundfile.read(marked)[0], soundfile.read(plain)[0])
    assert soundfile.SoundFile(marked).title == "a"
    assert sorted(tmp_path.iterdir()) == [marked, plain]


def test_a_depth_that_the_format_lacks_is_refused(looped, tmp_path):
    with pytest.raises(ValueError, match="FLAC 16 or 24"):
        looped.save(tmp_path / "a.flac", bits=32)
    assert soundfile.info(looped.save(tmp_path / "a.wav", bits=32)[0]).subtype == "FLOAT"


def test_layers_have_one_length_rest_where_the_plan_does_and_sum_to_the_loudness(planned):
    sections = [Section("verse", 1, "C", "", ["bass"]), Section("chorus", 1, "G", "", BAND)]
    plan = Plan(120, "C", "4/4", sections, "none")
    layers = planned.layers("harp", plan=plan, parts=BAND, loudness=-20)
    harmony, bass = (layers[part].audios[0] for part in BAND)
    assert list(layers) == BAND
    assert not harmony[:, :47_000].any()
    assert min(harmony[:, 48_000:].std(), bass[:, :48_000].std()) > 0.003
    assert ffmpegs_meter(harmony + bass, 24_000)[0] == pytest.approx(-20, abs=0.5)
    assert [list(each.parts) for each in layers["bass"].plans[0].sections] == [["bass"], BAND]


def test_a_batch_takes_lists(planned, tiny):
    out = planned("harp", [1, 2], bpm=[90, None], key=["D", "Gm"])
    assert [audio.shape[-1] for audio in out.audios] == [24_000, 48_000]
    assert (out.bpms[0], [plan.key for plan in out.plans]) == (90, ["D major", "G minor"])
    assert tiny(["a", "b"], [1, 1], bpm=[80, 100]).bpms == [80, 100]
    with pytest.raises(ValueError, match=r"2 prompts\. Give one bpm, or one for each"):
        tiny(["a", "b"], 1, bpm=[80, 90, 100])


@pytest.mark.parametrize("form", [{}, {"sample_rate": 44100, "channels": 2}])
def test_a_piece_can_be_heard_while_it_is_made(planned, seeded, form):
    stretches = []
    out = planned("harp", 12, generator=seeded(), callback_on_audio=stretches.append, **form)
    early, whole = np.concatenate(stretches, -1), out.audios[0]
    assert len(stretches) > 1
    assert 0 <= whole.shape[1] - early.shape[1] < 0.2 * out.sample_rate
    np.testing.assert_allclose(early[:, 200:-200], whole[:, 200 : early.shape[1] - 200], atol=2e-3)
    assert np.array_equal(whole, planned("harp", 12, generator=seeded(), **form).audios[0])
    with pytest.raises(ValueError, match="one piece"):
        planned(["harp", "flute"], 1, callback_on_audio=stretches.append)
