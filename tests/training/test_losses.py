"""Each loss against its formula, and what each stage's examples hold."""

import functools
import math
import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from accelerate import PartialState
from torch.optim.optimizer import register_optimizer_step_pre_hook
from transformers import Wav2Vec2ForPreTraining

from melody_hf import Conditions
from melody_hf.data import PreparedDataset
from melody_hf.models.dpd.model import DualPathDiffusionOutput
from melody_hf.training.arguments import build_parser, chosen_recipe
from melody_hf.training.batches import Batches
from melody_hf.training.cache import FeatureCache
from melody_hf.training.discriminators import Discriminators
from melody_hf.training.stage import Draw
from melody_hf.training.stages.dpd import DiffusionStage
from melody_hf.training.stages.lm import LanguageModelStage
from melody_hf.training.stages.mulan import MuLanStage, contrastive_loss, nearness_loss
from melody_hf.training.stages.vae import AutoencoderStage
from melody_hf.training.wav2vec2 import ContrastiveHead, draw_contrasts

pytestmark = pytest.mark.filterwarnings("ignore:Untrained")


@pytest.fixture
def build(workshop, tiny):
    """A stage of the `tiny` pipeline, and a batch of it."""

    def build(stage_class, *flags, size=40):
        PartialState(cpu=True)
        data = PreparedDataset(workshop.data)
        recipe = chosen_recipe(stage_class, "tiny", build_parser(stage_class).parse_args(flags))
        stage = stage_class(tiny, data, recipe, FeatureCache(workshop.root / "cache", tiny, data))
        return stage, Batches(stage, stage.training_clips, 0, size)[0][0]

    return build


def test_dpd_is_trained_on_the_velocity_of_eq_6(build, monkeypatch):
    stage, batch = build(DiffusionStage, "--example_seconds=25")  # longer than some clips
    stage.pipe.vae.latent_std.fill_(0.5)
    angles, noise, clean = batch["angles"][:, None], batch["noise"], 2 * batch["latents"]
    target = angles.cos() * noise - angles.sin() * clean
    counted = (angles > 0) & batch["real"].repeat_interleave(2, 1)[:, None]
    assert (angles == 0).any() and not batch["real"].all()

    def oracle(noisy, given_angles, tokens, conditions):
        torch.testing.assert_close(noisy, angles.cos() * clean + angles.sin() * noise)
        assert given_angles is batch["angles"] and tokens is batch["tokens"]
        assert conditions.conditioned is batch["conditioned"] and conditions.clock is batch["clock"]
        return DualPathDiffusionOutput(sample=torch.where(counted, target + 0.5, 100))

    monkeypatch.setattr(stage.dpd, "forward", oracle)
    has_frames = counted.any(-1).float().mean()
    assert stage(batch)["velocity"].item() == pytest.approx(0.25 * has_frames.item(), rel=1e-4)


def test_dpds_latents_tokens_and_clock_are_of_the_same_moment(build):
    stage, _ = build(DiffusionStage)
    clip, on_the_beat = int(stage.training_clips[0]), []
    tokens, latents, beat = stage.windows.tokens[clip], stage.latents[clip], stage.data.beat(clip)
    for seed in range(40):
        example = stage.example(Draw(clip, 0, np.random.default_rng(seed)))
        frame = int(
            (torch.tensor(latents).float() - example["latents"][0, :, 0]).abs().sum(1).argmin()
        )
        assert example["tokens"][0].tolist() == tokens[frame // 2 :][:50].tolist()
        expected = (frame / 50 - beat.first_beat) * beat.bpm / 60
        on_the_beat.append(math.cos(math.tau * (example["clock"][0, 0] - expected)) > 0.999)
    assert np.mean(on_the_beat) > 0.75  # a tenth have no clock


@pytest.mark.parametrize("stage_class", [DiffusionStage, LanguageModelStage])
def test_a_tenth_of_the_examples_have_no_prompt(build, stage_class):
    assert build(stage_class, size=400)[1]["conditioned"].float().mean() == pytest.approx(
        0.9, abs=0.04
    )


def test_the_lm_is_scored_on_true_tokens_and_not_on_one_that_it_is_shown(build):
    stage, batch = build(LanguageModelStage, "--corruption=0.5", "--gap_share=0.5")
    assert (batch["inputs"] != batch["tokens"]).any() and 5 < (batch["ahead"] > 0).sum() < 35
    prompt = stage.windows.prompt(batch)
    output = stage.lm(batch["inputs"], Conditions.from_batch(batch, prompt), batch["ahead"])
    means = []
    for logits, tokens, ahead in zip(output.logits, batch["tokens"], batch["ahead"], strict=True):
        scored = [slot for slot in range(50) if not ahead or slot != 49 - ahead]
        means.append(F.cross_entropy(logits[scored], tokens[scored]))
    torch.testing.assert_close(stage(batch)["tokens"], torch.stack(means).mean())


def test_a_text_that_fits_two_sounds_is_drawn_to_one_of_them():
    clips = torch.eye(2)
    between = torch.tensor([0.5, 0.5]).sqrt()
    assert nearness_loss(clips, clips) == pytest.approx(0)
    assert nearness_loss(clips, clips[0]) < nearness_loss(clips, between) < 1


def test_misspelt_copies_are_drawn_beside_a_clips_own_texts(build, tiny):
    with pytest.raises(ValueError, match="needs a frozen text encoder"):
        build(MuLanStage, "--misspelt=6")
    tiny.mulan.config.freeze_text_encoder = True
    stage, _ = build(MuLanStage, "--misspelt=6", "--text_noise=0", size=1)
    own, copies = (
        {tuple(state) for state in features[0].tolist()}
        for features in (stage.text_states, stage.misspelt_states)
    )
    examples = (stage.example(Draw(0, 0, np.random.default_rng(seed))) for seed in range(200))
    drawn = {tuple(state) for example in examples for state in example["states"][0].tolist()}
    assert copies - own
    assert drawn == own | copies


def test_the_contrastive_loss_goes_both_ways():
    audio, text = torch.eye(2), torch.tensor([[1.0, 0.0], [1.0, 0.0]])
    assert contrastive_loss(audio, text) == pytest.approx((math.log(2) + 5) / 2, abs=1e-3)


def test_the_vae_decodes_a_sample_of_its_posterior_and_pays_its_kl(build):
    stage, batch = build(AutoencoderStage, size=2)
    mean, log_variance = stage.vae.encoder(batch["target"]).chunk(2, 1)
    seen = []
    stage.vae.decoder.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0]))
    kl = stage(batch)["kl"]
    torch.testing.assert_close(seen[0], mean + (log_variance / 2).exp() * batch["noise"])
    torch.testing.assert_close(kl, (mean**2 + log_variance.exp() - 1 - log_variance).mean() / 2)


def test_the_gan_wants_real_audio_scored_one_and_fakes_zero(monkeypatch):
    monkeypatch.setattr(Discriminators, "forward", lambda self, x: [[2 * x, x]])
    losses = Discriminators(False, 1).losses(torch.tensor([0.9]), torch.tensor([0.2]))
    expected = {"discriminator": 0.01 + 0.04, "adversarial": 0.64, "feature_matching": 1.4}
    assert {name: float(value) for name, value in losses.items()} == pytest.approx(expected)


def test_the_stock_wav2vec2_loss_is_transformers():
    torch.manual_seed(0)
    head, masked = ContrastiveHead(4, 6, is_stock=True), np.arange(30) % 3 > 0
    batch = draw_contrasts(Draw(0, 0, np.random.default_rng(0)), masked, is_stock=True)
    batch |= {"masked": torch.from_numpy(masked)[None], "gumbel": 0 * batch["gumbel"]}
    features, states = torch.randn(1, 10, 4).repeat(1, 3, 1), torch.randn(1, 30, 6)  # codes recur
    targets = head.quantize(features, batch)[2].detach()
    drawn = torch.stack(
        [torch.arange(30).repeat_interleave(row) for row in batch["distractors"][0]]
    )
    negatives = targets[0, drawn.T][:, None]  # (100, 1, T, size)
    logits = Wav2Vec2ForPreTraining.compute_contrastive_logits(
        targets[None], negatives, head.project_state(states)
    )
    logits[1:][negatives.isclose(targets, atol=1e-4).all(-1)] = -torch.inf
    expected = -logits.log_softmax(0)[0, 0, masked].mean()
    torch.testing.assert_close(
        head(features, states, batch)["contrastive"], expected, atol=1e-3, rtol=0
    )


def test_as_published_the_lm_sees_no_gap_no_blank_prompt_and_its_own_windows_audio(build):
    stage, batch = build(LanguageModelStage, "--as_published")
    assert batch["conditioned"].all() and not batch["ahead"].any() and "text_state" not in batch
    assert (
        stage.pipe.semantic_tokenizer.encode(batch["audio"]).eq(batch["tokens"]).float().mean()
        > 0.8
    )
    assert stage.windows.prompt(batch).codes.equal(
        stage.pipe.mulan.quantize(stage.pipe.mulan.embed_audio(batch["audio"])).codes
    )


def test_as_published_dpd_has_eq_11_four_angles_and_sampled_latents(build):
    stage, batch = build(DiffusionStage, "--as_published")
    assert not stage.pipe.dpd.config.near_identity and stage.dpd is stage.pipe.dpd
    assert all(len(row.unique_consecutive()) == 4 for row in batch["angles"])
    clip = int(stage.training_clips[0])
    means, log_variances = torch.tensor(stage.latents[clip]).float().chunk(2, 1)
    stage.recipe = replace(stage.recipe, seconds=len(means) / 50)
    drawn = stage.example(Draw(clip, 0, np.random.default_rng(0)))["latents"][0].T
    assert ((drawn - means) / (log_variances / 2).exp()).std() == pytest.approx(1, abs=0.05)


def test_as_published_mulan_hears_plain_audio_and_its_rvq_no_texts(build):
    stage, _ = build(MuLanStage, "--as_published", size=1)
    for seed in range(10):
        draws = [Draw(0, 0, np.random.default_rng(seed)) for _ in range(2)]
        assert np.array_equal(
            stage.example(draws[0])["audio"][0], stage.crop(draws[1], stage.mulan.window_length)
        )
    assert len(stage._embeddings(np.random.default_rng(0))) == len(stage.training_clips)


def test_as_published_the_conformer_has_batch_norm_and_resumes_with_its_statistics(
    workshop, tmp_path
):
    whole = workshop.train("wav2vec2", tmp_path / "whole", 2, "--as_published")
    workshop.train("wav2vec2", tmp_path / "halves", 1, "--as_published")
    halves = workshop.train(
        "wav2vec2", tmp_path / "halves", 2, "--as_published", "--resume_from_checkpoint=latest"
    )
    assert any(key.endswith("batch_norm.running_mean") for key in workshop.result(whole))
    torch.testing.assert_close(workshop.result(halves), workshop.result(whole), rtol=0, atol=0)
    with pytest.raises(ValueError, match="cannot start from trained weights"):
        trained = workshop.train("wav2vec2", tmp_path / "plain", 1)
        workshop.train(
            "wav2vec2",
            tmp_path / "again",
            1,
            "--as_published",
            f"--pretrained_model_name_or_path={trained}",
        )


def test_as_published_the_discriminators_move_before_the_vae_does(workshop, tmp_path):
    seen = []

    class Watched(AutoencoderStage):
        def forward(self, batch):
            if self.training:
                seen.append(
                    [
                        sum(p.sum().item() for p in part.parameters())
                        for part in (self.discriminators, self.vae)
                    ]
                )
            return super().forward(batch)

    workshop.train("vae-gan", tmp_path, 2, "--as_published", stage=Watched)
    moved = (np.diff(seen, axis=0) != 0).tolist()
    assert moved == [[True, False], [False, True], [True, False]]


def test_every_stage_makes_the_same_examples_in_a_spawned_worker(workshop, case, tmp_path):
    """A spawned worker gets its data set by pickle, after accelerate has wrapped the models."""
    same = []

    def compare(batches, **options):
        copy = pickle.loads(pickle.dumps(batches))
        same.append(copy[0][0].keys() == batches[0][0].keys())
        torch.testing.assert_close(copy[1], batches[1], rtol=0, atol=0)
        return torch.utils.data.DataLoader(batches, **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("melody_hf.training.loop.DataLoader", compare)
        workshop.train(
            case,
            tmp_path,
            1,
            "--gradient_checkpointing",
            "--mixed_precision=bf16" if torch.cpu._is_avx512_bf16_supported() else "--seed=0",
        )
    assert same == [True]


@pytest.mark.slow
def test_the_vae_gan_trains_with_spawned_workers(workshop, tmp_path, monkeypatch):
    spawning = functools.partial(torch.utils.data.DataLoader, multiprocessing_context="spawn")
    expected = workshop.checkpoint(workshop.train("vae-gan", tmp_path / "alone", 2), 2)
    monkeypatch.setattr("melody_hf.training.loop.DataLoader", spawning)
    workshop.train("vae-gan", tmp_path / "spawned", 2, "--dataloader_num_workers=1")
    torch.testing.assert_close(workshop.checkpoint(tmp_path / "spawned", 2), expected)


@pytest.mark.parametrize(
    ("schedule", "factors"),
    [("linear", [1 / 3, 2 / 3, 4 / 6 / 0.7, 0.5 / 0.7]), ("constant", [1 / 3, 2 / 3, 1, 1])],
)
def test_the_learning_rate_warms_up_and_falls(workshop, tmp_path, schedule, factors):
    rates = []
    hook = register_optimizer_step_pre_hook(
        lambda optimizer, *_: rates.append(optimizer.param_groups[0]["lr"])
    )
    try:
        workshop.train("dpd", tmp_path, 6, f"--lr_scheduler={schedule}", "--learning_rate=0.001")
    finally:
        hook.remove()
    assert rates[:4] == pytest.approx([0.001 * factor for factor in factors])


def test_the_moving_average_follows_its_decay_and_gradients_are_clipped(workshop, tmp_path):
    flags = "--checkpointing_steps=1", "--checkpoints_total_limit=3", "--max_grad_norm=0.001"
    workshop.train("dpd", tmp_path, 2, *flags)
    first, second = (workshop.checkpoint(tmp_path, step) for step in (1, 2))
    name = "dpd.output_norm.weight"
    torch.testing.assert_close(
        second[f"average/{name}"], second[f"weights/{name}"].lerp(first[f"average/{name}"], 2 / 11)
    )
    moments = torch.cat(
        [value.flatten() for key, value in first.items() if key.endswith("/exp_avg")]
    )
    assert moments.norm() == pytest.approx(0.1 * 0.001, rel=0.01)
