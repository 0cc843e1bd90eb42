"""A codec that the source knows nothing of: stereo, at 32 kHz."""

import json

import numpy as np
import pytest
import soundfile
from accelerate.state import AcceleratorState
from diffusers.configuration_utils import register_to_config
from tiny_models import shaken_tiny
from torch import nn

from melody_hf import Codec, MeLoDyPipeline
from melody_hf.training import run
from melody_hf.training.stages.dpd import DiffusionStage
from melody_hf.training.stages.vae import AutoencoderStage

pytestmark = pytest.mark.filterwarnings("ignore:Untrained")


class StereoCodec(Codec):
    @register_to_config
    def __init__(self, sample_rate=32_000, channels=2, hop_length=640, latent_channels=8):
        super().__init__()
        self.encoder = nn.Conv1d(channels, 2 * latent_channels, hop_length, hop_length)
        self.decoder = nn.ConvTranspose1d(latent_channels, channels, hop_length, hop_length)


@pytest.fixture(scope="module")
def trained(tmp_path_factory, tune):
    root, pipe = tmp_path_factory.mktemp("stereo"), shaken_tiny()
    (root / "music").mkdir()
    for number in range(3):
        soundfile.write(root / "music" / f"{number}.wav", tune(3 + number, 32_000, 2).T, 32_000)
    pipe.register_modules(vae=StereoCodec())
    pipe.save_pretrained(root / "model")
    flags = [f"--train_data_dir={root / 'music'}", f"--output_dir={root / 'model'}"]
    for stage, steps in ((AutoencoderStage, 2), (DiffusionStage, 40)):
        run.main(stage, [*flags, f"--max_train_steps={steps}", "--mixed_precision=no"])
        AcceleratorState._reset_state(reset_partial_state=True)
    return MeLoDyPipeline.from_pretrained(root / "model")


def test_dpd_learns_its_latents(trained):
    lines = (trained.folder / "logs" / "dpd" / "losses.jsonl").read_text().splitlines()
    first, last = (json.loads(line)["velocity"] for line in lines if "validation" in line)
    assert last < 0.9 * first
    assert trained.dpd.config.trained_with["vae"] == trained.vae.config.weights_id is not None


def test_it_plays_its_own_format_on_request_and_else_mono_at_24_khz(trained, recwarn):
    assert trained("harp", 1.5).audios.shape == (1, 1, 36_000)
    wide = {"sample_rate": 32_000, "channels": 2}
    clip = trained("harp", 11, num_waveforms_per_prompt=2, **wide).audios
    assert clip.shape == (2, 2, 352_000)
    assert trained("harp", 2, loop=True, **wide).audios.shape == (1, 2, 64_000)
    assert not np.allclose(clip[0, 0], clip[0, 1], atol=1e-3)
    assert not recwarn


@pytest.mark.parametrize(("options", "shape"), [({}, (1, 24_000)), ({"channels": 2}, (2, 24_000))])
def test_it_streams(trained, options, shape):
    stream = trained.stream("harp", 1, **options)
    chunks = [next(stream) for _ in range(4)]
    assert np.concatenate(chunks, -1).shape == (shape[0], pytest.approx(4 * shape[1], rel=0.02))


@pytest.mark.parametrize("channels", [1, 2])
def test_its_edits_follow_their_input(trained, tune, channels):
    clip = tune(4, 44_100, channels)
    edits = [trained.inpaint((44_100, clip), [(1, 3)]), trained.vary((44_100, clip))]
    for out in edits:
        assert out.audios.shape == (1, *clip.shape)
        assert out.audios[0, :, 44_100:132_300].mean(0).std() == pytest.approx(
            clip.mean(0).std(), rel=0.3
        )
    assert trained.extend((44_100, clip), seconds=1).audios.shape == (1, channels, 5 * 44_100)


def test_a_codec_at_another_frame_rate_than_dpds_is_named(tiny):
    tiny.register_modules(vae=StereoCodec(hop_length=320))
    with pytest.raises(ValueError, match=r"50 frames a second.*gives 100"):
        tiny("harp")
