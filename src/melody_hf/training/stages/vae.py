"""The audio VAE: the paper's VAE-GAN for a waveform codec, or losses on its magnitudes."""

import math
from typing import Any, ClassVar

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from melody_hf.audio.phase import reconstruct
from melody_hf.audio.spectra import log_mel, mel_filters, project
from melody_hf.data.layout import SAMPLE_RATE
from melody_hf.models.codecs.base import LatentDistribution
from melody_hf.models.codecs.spectral import FFT_HOP, FFT_SIZE, compressed_magnitudes, expanded
from melody_hf.sampling.listening import for_analysis
from melody_hf.training.augment import in_a_room, recolour, transpose
from melody_hf.training.cache import codec_input, weights_id
from melody_hf.training.discriminators import Discriminators
from melody_hf.training.stage import Batch, Draw, Recipe, Stage

# Each with a window of half and a hop of a quarter.
STFT_SIZES = (8192, 4096, 2048, 512, 128, 64, 32)
WAVEFORM_WEIGHTS = {
    "stft": 50.0,
    "kl": 5e-3,
    "feature_matching": 20.0,
    "adversarial": 1.0,
    "discriminator": 1.0,
}
SPECTRAL_WEIGHTS = {"magnitude": 1.0, "log_mel": 0.4, "kl": 3e-3}
SPECTRAL_GAN_WEIGHTS = {"feature_matching": 0.05, "adversarial": 0.005, "discriminator": 0.05}
MEL_FILTERS = mel_filters(FFT_SIZE, 80, SAMPLE_RATE)
SHORT_MELS = 480, 120, 40  # the window, the hop and the bands
STATISTICS_CLIPS = 400
BASS_HERTZ = 300.0
SMALL_OPTIONS = {"augment": 0.25, "bass_emphasis": 3.0, "latent_noise": 0.4}
BASE_OPTIONS = SMALL_OPTIONS | {"waveform_mel": 0.5, "repeat_unplanned": 4}


def multi_resolution_stft_loss(real: Tensor, fake: Tensor) -> Tensor:
    total = real.new_zeros((), dtype=torch.float32)
    for size in STFT_SIZES:
        window = torch.hann_window(size // 2, device=real.device)
        both = torch.cat([real, fake]).flatten(0, 1).float()
        spectra = torch.stft(
            both, size, size // 4, size // 2, window, pad_mode="constant", return_complex=True
        )
        of_real, of_fake = (torch.view_as_real(spectra).square().sum(-1) + 1e-12).sqrt().chunk(2)
        total = total + F.l1_loss(of_fake, of_real)
    return total


def log_mel_of(spectra: Tensor) -> Tensor:
    """Compressed magnitudes (..., bins) -> (..., bands)."""
    return (project(expanded(spectra), MEL_FILTERS) + 0.02).log()


def spectral_losses(real: Tensor, fake: Tensor, bass_emphasis: float = 0.0) -> dict[str, Tensor]:
    """The squared error favours the loud bins, where the notes are; log-mel, the quiet ones."""
    errors = (0.5 + real) * (fake - real).square()
    if bass_emphasis:
        hertz = torch.linspace(0, SAMPLE_RATE / 2, real.shape[-1], device=real.device)
        errors = errors * (1 + bass_emphasis / (1 + (hertz / BASS_HERTZ).square()))
    return {"magnitude": errors.mean(), "log_mel": F.l1_loss(log_mel_of(real), log_mel_of(fake))}


def waveform_mel_loss(real: Tensor, fake: Tensor) -> Tensor:
    """Between samples (B, N), under a window so short that a smeared attack shows."""
    wanted, made = (log_mel(audio, SAMPLE_RATE, *SHORT_MELS) for audio in (real, fake))
    return F.l1_loss(made, wanted)


class AutoencoderStage(Stage):
    """Options:
    discriminator_width: 0 for no GAN.
    alternating: update the discriminators first, then the VAE against the updated ones.
    augment: the share of clips that are transposed, mixed, equalised and put in a room.
    decoder_only: leave the encoder as it is, which keeps DPD valid.
    waveform_mel: above 0, a codec of magnitudes is judged after phase recovery, which cancels part
        of any magnitudes that no signal could have. This is the weight of its attacks' error.
    bass_emphasis: for the same, the extra weight of the few bins that hold the bass.
    latent_noise: the most noise that is added to the latents, so that DPD's slips do little harm.
    repeat_unplanned: draw clips with no plan, such as a corpus's recordings, so much more often.
    """

    name = "vae"
    components = ("vae",)
    blocks = ("ResidualStack", "ConvNeXtBlock")
    recipes: ClassVar = {
        "paper": Recipe(32, 2e-4, 1_000_000, 0.512, options={"discriminator_width": 32}),
        "mini": Recipe(48, 4e-3, 2500, 0.8, "muon", options={"augment": 0.7}),
        "small": Recipe(48, 3e-3, 3000, 1.28, "muon", options=SMALL_OPTIONS),
        "base": Recipe(32, 2.5e-3, 9000, 1.28, "muon", options=BASE_OPTIONS),
        "tiny": Recipe(4, 5e-3, 20, 0.4, warmup_steps=2),
    }
    option_defaults: ClassVar = {
        "discriminator_width": 0,
        "augment": 0.0,
        "decoder_only": False,
        "waveform_mel": 0.0,
        "bass_emphasis": 0.0,
        "latent_noise": 0.0,
        "alternating": False,
        "repeat_unplanned": 1,
    }
    published: ClassVar = {"alternating": True, "augment": 0.0}
    adversarial_losses = ("feature_matching", "adversarial", "discriminator")

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.vae = vae = self.pipe.vae
        width = self.options["discriminator_width"]
        self.discriminators = Discriminators(vae.has_phase, width) if width else None
        if width and self.options["alternating"]:
            self.turns = ("discriminators.", "vae.")
        weights = WAVEFORM_WEIGHTS if vae.has_phase else SPECTRAL_WEIGHTS | SPECTRAL_GAN_WEIGHTS
        self.loss_weights = weights | {"waveform_mel": self.options["waveform_mel"]}
        self.spectral_losses = spectral_losses
        vae.encoder.requires_grad_(not self.options["decoder_only"])

    def example(self, draw: Draw) -> Batch:
        vae = self.vae
        frames = max(1, round(self.recipe.seconds * vae.sample_rate / vae.hop_length))
        length = frames * vae.hop_length
        mono = self._music(draw, math.ceil(length * SAMPLE_RATE / vae.sample_rate))
        audio = codec_input(vae, mono, SAMPLE_RATE)[..., :length]
        target = vae.represent(audio)
        example = {"target": target, "noise": draw.normal(1, vae.config.latent_channels, frames)}
        if most := self.options["latent_noise"]:
            example["slips"] = draw.normal(*example["noise"].shape) * most * draw.rng.random()
        if self.options["waveform_mel"] and not vae.has_phase:
            example["audio"] = audio[:, 0]
            example["phase_noise"] = torch.from_numpy(draw.rng.random(target.shape, np.float32))
        return example

    def _music(self, draw: Draw, length: int) -> np.ndarray:
        if not draw.chance(self.options["augment"]):
            return self.crop(draw, length)
        audio = transpose(draw, self.crop(draw, length * 5 // 4), length)
        if draw.chance(0.35):  # two clips at once are denser than any that a small corpus has
            other = draw._replace(clip=int(draw.rng.choice(self.training_clips)))
            audio = 0.8 * audio + 0.5 * self.crop(other, length)
        if draw.chance(0.4):
            audio = in_a_room(draw, audio)
        return recolour(draw, audio, 1.4)

    def forward(self, batch: Batch) -> dict[str, Tensor]:
        real, vae = batch["target"], self.vae
        posterior = LatentDistribution(vae.encoder(real).float())
        latents = posterior.mean + posterior.std * batch["noise"] + batch.get("slips", 0)
        if not vae.config.get("standardize"):  # the decoder must learn from clamped latents
            latents = vae.denormalize(vae.normalize(latents))
        fake = vae.decoder(latents).float()
        if vae.has_phase:
            losses = {"stft": multi_resolution_stft_loss(real, fake)}
            real, fake = (audio.flatten(0, 1)[:, None] for audio in (real, fake))  # by channel
        elif "audio" in batch:
            losses = self._recovered_losses(real, fake, batch)
        else:
            losses = self.spectral_losses(real, fake, self.options["bass_emphasis"])
        losses["kl"] = posterior.kl().mean() / latents[0].numel()
        return losses | (self.discriminators.losses(real, fake) if self.discriminators else {})

    def _recovered_losses(self, real: Tensor, fake: Tensor, batch: Batch) -> dict[str, Tensor]:
        """Half of the magnitudes' error is from before the recovery, whose gradient is noisier."""
        rounds, emphasis = self.vae.config.phase_rounds, self.options["bass_emphasis"]
        audio = reconstruct(expanded(fake), FFT_HOP, rounds, batch["phase_noise"])
        before = self.spectral_losses(real, fake, emphasis)
        after = self.spectral_losses(real, compressed_magnitudes(audio), emphasis)
        return after | {
            "magnitude": (before["magnitude"] + after["magnitude"]) / 2,
            "waveform_mel": waveform_mel_loss(batch["audio"], audio),
        }

    def compile_parts(self) -> None:
        self.vae.encoder.compile(dynamic=False)
        self.vae.decoder.compile(dynamic=False)
        self.spectral_losses = torch.compile(spectral_losses, dynamic=False)

    def finish(self, rng: np.random.Generator) -> None:
        if self.options["decoder_only"]:
            return
        vae = self.vae
        if vae.config.get("standardize"):
            clips = rng.permutation(self.training_clips)[:STATISTICS_CLIPS]
            means = [vae.encode(self._opening(clip)).latent_dist.mode()[0] for clip in clips]
            latents = torch.cat(means, -1)
            vae.latent_mean.copy_(latents.mean(-1, keepdim=True))
            vae.latent_std.copy_(latents.std(-1, keepdim=True, correction=0).clamp(min=0.05))
        vae.register_to_config(weights_id=weights_id(vae.encoder))

    def samples(self, clip: int) -> dict[str, np.ndarray]:
        audio = self._opening(clip)
        rebuilt = self.vae(audio, generator=torch.Generator().manual_seed(0)).sample
        both = {"original": audio, "round_trip": rebuilt}
        return {name: for_analysis(x[0].cpu().numpy(), self.vae) for name, x in both.items()}

    def _opening(self, clip: int) -> Tensor:
        mono = self.data.audio(clip)[: 5 * SAMPLE_RATE]
        return codec_input(self.vae, mono, SAMPLE_RATE).to(self.device)
