import numpy as np
import pytest
import soundfile

from melody_hf.audio.decode import AudioFile
from melody_hf.audio.read import load_audio
from melody_hf.audio.write import check_output, write_audio

EXTENSIONS = ["wav", "FLAC", "mp3", "Ogg"]


def tone(rate, channels=1, seconds=0.5):
    return np.tile(
        0.3 * np.sin(2 * np.pi * 220 * np.arange(round(seconds * rate)) / rate), (channels, 1)
    )


@pytest.mark.parametrize("extension", EXTENSIONS)
def test_sound_and_tags_survive(tmp_path, extension):
    path = tmp_path / f"né 1:2.{extension}"
    tags = {"title": "琴, très doux 🎹", "comment": 'seed=3\n"a"; b', "software": "melody-hf"}
    write_audio(path, tone(24000, 2, seconds=3), 24000, tags)
    np.testing.assert_allclose(
        load_audio(path).samples[:, 2000:-2000], tone(24000, 2, 3)[:, 2000:-2000], atol=0.05
    )
    with AudioFile(path) as file:
        assert (file.tags["title"], file.tags["comment"]) == (tags["title"], tags["comment"])
        assert file.tags["software"].startswith("melody-hf")


@pytest.mark.parametrize("extension", EXTENSIONS)
@pytest.mark.parametrize(("rate", "channels"), [(4000, 1), (37800, 6), (384000, 10)])
def test_any_rate_and_channels_keep_length_and_pitch(tmp_path, extension, rate, channels):
    write_audio(tmp_path / f"a.{extension}", tone(rate, channels), rate, {"title": "long " * 9000})
    samples, written_rate = load_audio(tmp_path / f"a.{extension}")
    assert samples.shape[1] / written_rate == pytest.approx(0.5, abs=0.01)
    assert np.abs(np.fft.rfft(samples[0], written_rate)).argmax() == 220


@pytest.mark.parametrize("extension", ["wav", "flac"])
@pytest.mark.parametrize("bits", [16, 24])
def test_lossless_formats_keep_every_sample(tmp_path, extension, bits):
    steps = np.random.default_rng(0).integers(
        -(2 ** (bits - 1)), 2 ** (bits - 1), (5000, 2), dtype=np.int32
    )
    steps[0] = -(2 ** (bits - 1)), 2 ** (bits - 1) - 1
    soundfile.write(tmp_path / "in.wav", steps << (32 - bits), 44100, f"PCM_{bits}")
    path = tmp_path / f"out.{extension}"
    write_audio(path, *load_audio(tmp_path / "in.wav"))
    assert soundfile.info(path).subtype == f"PCM_{bits}"
    np.testing.assert_array_equal(soundfile.read(path, dtype="int32")[0] >> (32 - bits), steps)


@pytest.mark.parametrize(("extension", "peak"), [("wav", 1.5), ("flac", 1.0)])
def test_samples_past_full_scale_do_not_wrap(tmp_path, extension, peak):
    write_audio(tmp_path / f"a.{extension}", np.array([[1.5, -1.5] * 50]), 8000)
    np.testing.assert_allclose(
        load_audio(tmp_path / f"a.{extension}").samples, [[peak, -peak] * 50], atol=1e-4
    )


@pytest.mark.parametrize(
    ("samples", "rate", "error"),
    [
        (np.full((1, 9), np.nan), 8000, ValueError),
        (tone(8000).T, 8000, ValueError),
        (tone(8000), 10**7, OSError),
    ],
)
def test_a_failure_leaves_the_old_file(tmp_path, samples, rate, error):
    path = tmp_path / "a.flac"
    path.write_text("old")
    with pytest.raises(error, match="Cannot write"):
        write_audio(path, samples, rate)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_check_output(tmp_path):
    with pytest.raises(ValueError, match=r"\.wav, \.flac"):
        check_output(tmp_path / "a.m4a")
    with pytest.raises(FileNotFoundError, match="no folder"):
        check_output(tmp_path / "absent" / "a.wav")
    with pytest.raises(IsADirectoryError):
        check_output(tmp_path)
