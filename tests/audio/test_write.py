import numpy as np
import pytest
import soundfile

from melody_hf.audio.decode import AudioFile
from melody_hf.audio.markup import Markup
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
    tags = {"title": "琴, très doux 🎹", "comment": 'seed=3\n"a"; b'}
    write_audio(path, tone(24000, 2, seconds=3), 24000, Markup(tags))
    np.testing.assert_allclose(
        load_audio(path).samples[:, 2000:-2000], tone(24000, 2, 3)[:, 2000:-2000], atol=0.05
    )
    with AudioFile(path) as file:
        assert (file.tags["title"], file.tags["comment"]) == (tags["title"], tags["comment"])
        assert file.tags["software"].startswith("melody_hf")


@pytest.mark.filterwarnings("ignore:.* is mono")
@pytest.mark.parametrize("extension", EXTENSIONS)
@pytest.mark.parametrize(("rate", "channels"), [(4000, 1), (37800, 6), (384000, 10)])
def test_any_rate_and_channels_keep_length_and_pitch(tmp_path, extension, rate, channels):
    write_audio(
        tmp_path / f"a.{extension}", tone(rate, channels), rate, Markup({"title": "long " * 9000})
    )
    samples, written_rate, _ = load_audio(tmp_path / f"a.{extension}")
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


def test_a_wav_of_floats_stays_one(tmp_path):
    soundfile.write(tmp_path / "in.wav", tone(8000).T, 8000, "FLOAT")
    source = load_audio(tmp_path / "in.wav")
    write_audio(tmp_path / "out.wav", *source)
    np.testing.assert_array_equal(load_audio(tmp_path / "out.wav").samples, source.samples)


def test_a_wav_keeps_samples_past_full_scale(tmp_path):
    write_audio(tmp_path / "a.wav", np.array([[1.5, -1.5] * 50]), 8000)
    assert load_audio(tmp_path / "a.wav").samples.tolist() == [[1.5, -1.5] * 50]


@pytest.mark.parametrize("extension", ["flac", "mp3", "ogg"])
def test_other_formats_turn_loud_audio_down_once_and_say_so(tmp_path, extension):
    loud = tone(24000, seconds=2) * np.linspace(2, 5, 48_000)  # peaks at 1.5
    with pytest.warns(UserWarning, match="turned down by 3.5"):
        write_audio(tmp_path / f"a.{extension}", loud, 24000)
    written = load_audio(tmp_path / f"a.{extension}").samples
    tolerance = 2e-3 if extension == "flac" else 0.06
    np.testing.assert_allclose(written[:, :-2000], loud[:, :-2000] / 1.5, atol=tolerance)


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
