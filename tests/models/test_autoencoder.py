import pytest
import torch

from melody_hf import AngleScheduler, AudioAutoencoderKL
from melody_hf.audio.phase import KnownAudio
from melody_hf.models.codecs.base import LatentDistribution
from melody_hf.models.codecs.spectral import carry_residual
from melody_hf.models.codecs.waveform import Conv
from melody_hf.sampling.denoising import confined

NARROW = {"stack_kernels": [3], "dilations": [1]}
WAVEFORM = {
    "encoder_options": NARROW | {"widths": [2, 4, 4, 8]},
    "decoder_options": NARROW | {"widths": [8, 4, 4, 2]},
}
SPECTRAL = {
    "codec": "spectral",
    "hop_length": 480,
    "encoder_options": {"width": 8},
    "decoder_options": {"width": 8},
}


def build(shake, options):
    return shake(
        AudioAutoencoderKL(**options, tile_frames=20, encoder_context=12, decoder_context=14), 0.02
    )


@pytest.mark.parametrize("options", [WAVEFORM, SPECTRAL], ids=["waveform", "spectral"])
@torch.no_grad()
def test_tiled_encoding_equals_whole(shake, options):
    vae = build(shake, options)
    audio = torch.randn(2, 1, 70 * vae.config.hop_length - 5) / 10
    tiled = vae.encode(audio).latent_dist.mode()
    vae.disable_tiling()
    assert tiled.shape == (2, 16, 70)
    torch.testing.assert_close(tiled, vae.encode(audio).latent_dist.mode(), atol=1e-4, rtol=0)
    assert vae(audio).sample.shape == audio.shape


@torch.no_grad()
def test_tiled_decoding_equals_whole(shake):
    vae, latents = build(shake, WAVEFORM), torch.randn(2, 16, 75)
    tiled = vae.decode(latents).sample
    vae.disable_tiling()
    torch.testing.assert_close(tiled, vae.decode(latents).sample, atol=1e-4, rtol=0)


@pytest.mark.parametrize("sizes", [[75], [1] * 75, [3, 40, 2, 30]])
@torch.no_grad()
def test_a_decoding_stream_yields_every_sample_once(shake, sizes):
    vae, latents = build(shake, SPECTRAL), torch.randn(1, 16, 75)
    vae.register_to_config(phase_rounds=0)
    stream = vae.decoding_stream(latents[..., :0], torch.zeros(1, 0))
    *early, last = latents.split(sizes, -1)
    assert (
        sum(part.shape[-1] for part in (*map(stream.push, early), stream.finish(last))) == 75 * 480
    )


def test_what_the_codec_misses_in_known_audio_dies_away_on_both_sides():
    weight = torch.ones(300 * 240)
    weight[20 * 240 : 280 * 240] = 0
    frames = KnownAudio(weight[None], weight).frames(240, reach=2)
    assert frames.tolist() == [*range(18), *range(282, 300)]
    known = torch.where(frames < 150, 1.0, -1.0).view(1, -1, 1)
    carried = carry_residual(torch.zeros(1, 300, 1), known, frames).flatten()
    assert carried[[0, 17, 150, 282, 299]].tolist() == pytest.approx([1, 1, 0, -1, -1], abs=0.01)
    assert -0.05 < carried.diff().min() <= carried.diff().max() <= 1e-6


@pytest.mark.parametrize("geometry", [{"stride": 3, "padding": 2}, {"dilation": 5, "padding": 10}])
def test_the_channels_last_convolution_is_torchs_in_values_and_gradients(geometry):
    conv, x = Conv(4, 6, 5, **geometry), torch.randn(2, 4, 31, requires_grad=True)
    results = conv(x), torch.nn.Conv1d.forward(conv, x)
    torch.testing.assert_close(*results)
    torch.testing.assert_close(
        *(torch.autograd.grad(y.square().mean(), [x, conv.weight]) for y in results)
    )


def test_the_papers_latents_are_a_third_clamped():
    assert AudioAutoencoderKL(**WAVEFORM).normalize(torch.tensor([-9, 1.5, 4])).tolist() == [
        -1,
        0.5,
        1,
    ]


def test_kl_is_that_of_torch():
    distribution = LatentDistribution(torch.randn(2, 6, 5))
    normal = torch.distributions.Normal
    expected = torch.distributions.kl_divergence(
        normal(distribution.mean, distribution.std), normal(0, 1)
    )
    torch.testing.assert_close(distribution.kl(), expected.sum((1, 2)))


@pytest.mark.parametrize("unit_frames", [False, True])
def test_a_clean_estimate_is_cut_back_to_what_the_encoder_can_give(unit_frames):
    torch.manual_seed(0)
    sizes = {"width": 8, "depth": 1}
    vae = AudioAutoencoderKL(
        "spectral", 24_000, 960, 8, sizes | {"unit_frames": unit_frames}, sizes, standardize=True
    )
    vae.latent_mean.normal_(std=0.2), vae.latent_std.uniform_(0.5, 1)
    with torch.no_grad():
        means = vae.encode(0.1 * torch.randn(1, 1, 9600)).latent_dist.mean
    scheduler, angle, noise = AngleScheduler(), torch.tensor(1.0), torch.randn(means.shape)
    for gain, kept in ((0.5, 0.5), (1, 1), (3, 1 if unit_frames else 3)):
        clean = vae.normalize(gain * means)
        noisy = scheduler.add_noise(clean, noise, angle)
        velocity = confined(vae, scheduler.get_velocity(clean, noise, angle), noisy, angle)
        estimate = vae.denormalize(angle.cos() * noisy - angle.sin() * velocity)
        torch.testing.assert_close(estimate, kept * means, atol=1e-4, rtol=0)
