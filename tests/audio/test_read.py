from types import SimpleNamespace

import av
import numpy as np
import pytest
import soundfile

from melody_hf.audio.decode import AudioFile
from melody_hf.audio.read import Audio, load_audio
from melody_hf.audio.write import endless_wav_header


def tones(seconds=1.0, rate=48000, channels=2):
    """Another pitch in each channel, so that a swap shows."""
    time = np.arange(round(seconds * rate)) / rate
    return np.stack(
        [0.4 * np.sin(2 * np.pi * (220 + 110 * c) * time) for c in range(channels)]
    ).astype(np.float32)


def encode(path, container, codec, samples, rate=48000):
    layout = "mono" if len(samples) == 1 else "stereo"
    with av.open(str(path), "w", format=container) as file:
        stream = file.add_stream(codec, rate=rate, layout=layout)
        frame = av.AudioFrame.from_ndarray(samples, format="fltp", layout=layout)
        frame.sample_rate, frame.pts = rate, 0
        file.mux(stream.encode(frame))
        file.mux(stream.encode(None))
    return path


@pytest.mark.parametrize(
    ("container", "subtype", "rate", "channels"),
    [
        ("WAV", "PCM_U8", 8000, 2),
        ("WAV", "PCM_16", 11025, 1),
        ("WAV", "PCM_24", 8000, 3),
        ("WAV", "PCM_32", 44100, 11),
        ("WAV", "ULAW", 8000, 1),
        ("WAVEX", "DOUBLE", 48000, 6),
        ("RF64", "FLOAT", 96000, 2),
        ("AIFF", "PCM_24", 11025, 2),
        ("AU", "PCM_16", 11025, 2),
        ("FLAC", "PCM_24", 22050, 8),
        ("OGG", "VORBIS", 44100, 2),
    ],
)
def test_files_read_as_libsndfile_reads_them_whatever_their_name(
    tmp_path, container, subtype, rate, channels
):
    path = tmp_path / "misnamed.MP3"
    soundfile.write(path, tones(1.6, rate, channels).T, rate, subtype, format=container)
    with path.open("rb") as file:
        expected = soundfile.read(file, dtype="float32", always_2d=True)[0].T
    audio = load_audio(path)
    assert (audio.sample_rate, audio.samples.dtype) == (rate, np.float32)
    np.testing.assert_allclose(audio.samples, expected, atol=1e-5)


@pytest.mark.parametrize(
    ("container", "codec"),
    [
        ("mp3", "libmp3lame"),
        ("ipod", "aac"),
        ("ipod", "alac"),
        ("ogg", "libopus"),
        ("webm", "libopus"),
        ("ogg", "flac"),
    ],
)
def test_compressed_formats_come_back_in_time(tmp_path, container, codec):
    samples = load_audio(encode(tmp_path / "music", container, codec, tones())).samples
    assert 48000 <= samples.shape[1] < 50000
    assert np.std(samples[:, 4000:44000] - tones()[:, 4000:44000]) < 0.04


@pytest.mark.parametrize("kind", ["WAV", "FLAC", "AIFF", "MP3"])
def test_tags_that_are_not_utf8_are_read_as_windows_wrote_them(tmp_path, kind):
    path = tmp_path / "song"
    with soundfile.SoundFile(path, "w", 8000, 1, format=kind) as file:
        file.title = "CafX Ys"
        file.write(tones(1, 8000, 1).T)
    path.write_bytes(path.read_bytes().replace(b"CafX Ys", "Café ’s".encode("cp1252")))
    with AudioFile(path) as file:
        assert file.tags["title"] == "Café ’s"
    assert load_audio(path).seconds == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("channels", [8, 10])
def test_many_planar_channels(tmp_path, channels):
    path = tmp_path / "a.ogg"
    noise = np.random.default_rng(0).normal(0, 0.1, (20000, channels))
    with soundfile.SoundFile(path, "w", 44100, channels) as file:
        for _ in range(4):
            file.write(noise)
    assert load_audio(path).samples.shape == (channels, 80000)


def test_flac_of_unknown_length(tmp_path):
    path = tmp_path / "a.flac"
    soundfile.write(path, tones().T, 48000)
    data = bytearray(path.read_bytes())
    data[22:26] = bytes(4)  # STREAMINFO's count of samples
    path.write_bytes(data)
    assert load_audio(path).samples.shape == (2, 48000)


def test_joined_mp3s_keep_the_first_rate_and_channels(tmp_path):
    first = encode(tmp_path / "a", "mp3", "libmp3lame", tones(2)).read_bytes()
    second = encode(tmp_path / "b", "mp3", "libmp3lame", tones(2, 32000, 1), 32000).read_bytes()
    audio = load_audio({"bytes": first + second})
    assert (audio.sample_rate, len(audio.samples)) == (48000, 2)
    assert audio.samples.shape[1] / 48000 == pytest.approx(4, abs=0.2)


def test_long_files_come_in_small_blocks(tmp_path):
    samples = tones(10)
    soundfile.write(tmp_path / "a.wav", samples.T, 48000, "FLOAT")
    with AudioFile(tmp_path / "a.wav") as file:
        blocks = list(file.blocks())
    assert max(block.shape[1] for block in blocks) < 100_000
    np.testing.assert_array_equal(np.concatenate(blocks, axis=1), samples)


def test_bad_files_are_named_with_the_cause(tmp_path):
    (tmp_path / "empty.wav").touch()
    (tmp_path / "text.mp3").write_text("<html>Not found</html>")
    soundfile.write(tmp_path / "header.wav", np.zeros(0), 8000)
    soundfile.write(tmp_path / "nan.wav", np.full(99, np.nan), 8000, "FLOAT")
    soundfile.write(tmp_path / "cut.flac", tones(3).T, 48000)
    whole = (tmp_path / "cut.flac").read_bytes()
    (tmp_path / "cut.flac").write_bytes(whole[: len(whole) // 2])
    (tmp_path / "list.mp3").write_text("ffconcat version 1.0\nfile cut.flac\n")
    causes = {
        "empty.wav": "empty",
        "text.mp3": "not audio",
        "header.wav": "no samples",
        "nan.wav": "non-finite",
    }
    for name, cause in (causes | {"cut.flac": "cut short", "list.mp3": "not audio"}).items():
        with pytest.raises(ValueError, match=f"{name}: .*{cause}"):
            load_audio(tmp_path / name)
    with pytest.raises(FileNotFoundError, match=r"absent\.wav"):
        load_audio(tmp_path / "absent.wav")


def test_too_long_is_refused(tmp_path):
    soundfile.write(tmp_path / "a.flac", np.zeros(7_201_000), 1000)
    for source in (tmp_path / "a.flac", (1000, np.zeros(7_201_000))):
        with pytest.raises(ValueError, match="longer than"):
            load_audio(source)
    assert load_audio(tmp_path / "a.flac", max_seconds=8000).samples.shape == (1, 7_201_000)


@pytest.mark.parametrize(
    "links",
    [
        [("VORBIS", 44_100, 2), ("VORBIS", 22_050, 1)],
        [("VORBIS", 8000, 1), ("OPUS", 48_000, 2), ("VORBIS", 8000, 1)],
    ],
)
def test_a_chained_ogg_is_read_whole(tmp_path, links):
    content = b""
    for subtype, rate, channels in links:
        soundfile.write(tmp_path / "link.ogg", tones(2, rate, channels).T, rate, subtype)
        content += (tmp_path / "link.ogg").read_bytes()
    samples, rate, _ = load_audio({"bytes": content})
    assert (len(samples), samples.shape[1] / rate) == (
        links[0][2],
        pytest.approx(2 * len(links), abs=0.01),
    )
    assert np.abs(np.fft.rfft(samples[0, -rate:])).argmax() == 220


@pytest.mark.parametrize("kind", ["WAV", "RIFX", "RF64", "W64", "CAF", "AU", "OGG"])
def test_a_file_that_is_cut_off_is_read_with_a_warning(tmp_path, kind, recwarn):
    path, noise = tmp_path / "song", np.random.default_rng(0).uniform(-0.3, 0.3, 64_000)
    kind, endian = ("WAV", "BIG") if kind == "RIFX" else (kind, "FILE")
    soundfile.write(path, noise, 8000, format=kind, endian=endian)
    assert (load_audio(path).samples.size, len(recwarn)) == (64_000, 0)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 4])
    with pytest.warns(UserWarning, match=r"song is cut short: only its first [3-6]\.\d s"):
        load_audio(path)


def test_a_wav_from_a_pipe_states_no_length_and_is_not_cut_off(recwarn):
    assert load_audio({"bytes": endless_wav_header(8000) + bytes(1600)}).samples.shape == (1, 800)
    assert not recwarn


def test_arrays_and_rows_in_every_form(tmp_path):
    import torch

    whole = np.rint(tones(0.01) * 128)
    expected = (whole / 128).astype(np.float32)
    path = tmp_path / "a.wav"
    soundfile.write(path, expected.T, 48000, "FLOAT")
    arrays = [
        expected.T.astype(np.float64),
        expected[None],
        expected.tolist(),
        (whole * 2**8).astype(np.int16).T,
        (whole * 2**8).astype(int).tolist(),
        (whole * 2**24).astype(np.int32),
        (whole + 128).astype(np.uint8),
        torch.tensor(expected, dtype=torch.bfloat16, requires_grad=True),
    ]
    rows = [
        {"array": expected, "sampling_rate": 48000, "path": "gone.wav"},
        {"bytes": path.read_bytes(), "path": "gone.wav"},
        {"audio": {"bytes": None, "path": str(path)}, "caption": "two tones"},
        SimpleNamespace(
            get_all_samples=lambda: SimpleNamespace(data=torch.tensor(expected), sample_rate=48000)
        ),
        Audio(expected, 48000),
    ]
    for source in [(np.int64(48000), array) for array in arrays] + rows:
        audio = load_audio(source)
        assert (audio.sample_rate, audio.samples.dtype) == (48000, np.float32)
        np.testing.assert_array_equal(audio.samples, expected)


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ((8000, np.zeros((2, 2))), "ambiguous"),
        ((8000, np.zeros((100, 100))), "ambiguous"),
        ((8000, np.zeros((3, 2, 100))), "ambiguous"),
        ((8000, []), "empty"),
        ((8000, [0.0, np.inf]), "non-finite"),
        ((8000, [0, 10**6]), "full scale"),
        ((8000, ["a"]), "floats or integers"),
        ((np.zeros(100), 8000), "sample rate"),
        ((0, np.zeros(100)), "sample rate"),
        (np.zeros(100), "pair"),
    ],
)
def test_bad_arrays(source, cause):
    with pytest.raises(ValueError, match=cause):
        load_audio(source)
