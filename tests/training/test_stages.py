import functools
import math
import shutil

import numpy as np
import pytest
import soundfile
import torch
from transformers import ASTConfig, ASTModel

from melody_hf import MeLoDyPipeline
from melody_hf.audio.phase import reconstruct
from melody_hf.models.codebook import nearest
from melody_hf.models.codecs.spectral import FFT_HOP, expanded
from melody_hf.training.augment import in_a_room
from melody_hf.training.discriminators import Discriminators
from melody_hf.training.kmeans import fit_centres
from melody_hf.training.muon import orthogonalize
from melody_hf.training.stage import Draw
from melody_hf.training.stages.dpd import draw_angles
from melody_hf.training.stages.vae import waveform_mel_loss

pytestmark = pytest.mark.filterwarnings("ignore:Untrained")


def held_notes(folder):
    """Wav2Vec2's task is slow to learn on music. Here a masked frame's neighbours give it away."""
    for number, notes in enumerate(
        np.random.default_rng(0).choice([100, 400, 2000, 7500], (6, 20))
    ):
        hertz = np.repeat(notes, 24_000)
        soundfile.write(
            folder / f"{number}.wav",
            0.1 * np.sin(math.tau * hertz * np.arange(len(hertz)) / 24e3),
            24_000,
        )
    return f"--train_data_dir={folder}", "--example_seconds=6"


SLOW_TO_LEARN = [pytest.param(case, marks=pytest.mark.slow) for case in ("vae-gan", "wav2vec2")]


@pytest.mark.parametrize("case", ["vae", "semantic", "mulan", "lm", "dpd", "lora", *SLOW_TO_LEARN])
def test_the_loss_falls_and_the_result_opens(workshop, case, tmp_path, tmp_path_factory):
    if case == "wav2vec2":
        workshop.train(
            case, tmp_path, 240, *held_notes(tmp_path_factory.mktemp("notes")), samples=True
        )
    else:
        workshop.train(case, tmp_path, 80, samples=True)
    first, *_, last = (line[workshop.cases[case][3]] for line in workshop.losses(tmp_path))
    # An even guess would already gain it a little.
    assert last < (0.93 if case == "wav2vec2" else 0.98) * first
    pipe = MeLoDyPipeline.from_pretrained(
        workshop.root / "spectral" if case == "lora" else tmp_path
    )
    if case == "lora":
        pipe.load_lora_weights(tmp_path)
    if workshop.cases[case][1] == "spectral":
        assert np.isfinite(pipe("techno", 1).audios).all()


@pytest.fixture(scope="module")
def unbroken(workshop, tmp_path_factory):
    """The folder of a case's run of four steps, which has a checkpoint of its second too."""
    root = tmp_path_factory.mktemp("unbroken")
    return functools.cache(
        lambda case: workshop.train(case, root / case, 4, "--checkpointing_steps=2")
    )


def test_a_resumed_run_equals_an_unbroken_one(workshop, unbroken, case, tmp_path, capsys):
    whole = unbroken(case)
    shutil.copytree(whole / "checkpoint-2", tmp_path / "checkpoint-2")
    resumed = workshop.train(case, tmp_path, 4, "--resume_from_checkpoint=latest")
    assert "Resuming from step 2." in capsys.readouterr().out
    torch.testing.assert_close(
        workshop.checkpoint(resumed, 4), workshop.checkpoint(whole, 4), rtol=0, atol=0
    )
    torch.testing.assert_close(workshop.result(resumed), workshop.result(whole), rtol=0, atol=0)


def test_fp16_autocast_stays_finite(workshop, case, tmp_path):
    dtypes = set()

    class InHalf(workshop.cases[case][0]):
        def forward(self, batch):
            with torch.autocast("cpu", torch.float16):  # accelerate grants fp16 only to a GPU
                return super().forward(batch)

    hook = torch.nn.modules.module.register_module_forward_hook(
        lambda *call: dtypes.add(getattr(call[2], "dtype", None))
    )
    try:
        workshop.train(case, tmp_path, 2, stage=InHalf)
    finally:
        hook.remove()
    assert torch.float16 in dtypes
    assert math.isfinite(workshop.losses(tmp_path)[0]["loss"])
    # So no gradient overflowed.
    assert any(key.startswith("optimizer/") for key in workshop.checkpoint(tmp_path, 2))


def test_gradient_checkpointing_changes_nothing(workshop, unbroken, case, tmp_path):
    frugal = workshop.train(case, tmp_path, 2, "--gradient_checkpointing")
    torch.testing.assert_close(
        workshop.checkpoint(frugal, 2), workshop.checkpoint(unbroken(case), 2)
    )


def test_mulan_starts_from_a_pretrained_ast_and_bert(workshop, tmp_path):
    sizes = {
        "hidden_size": 12,
        "num_hidden_layers": 1,
        "num_attention_heads": 2,
        "intermediate_size": 8,
    }
    ast = ASTModel(ASTConfig(**sizes, max_length=32, num_mel_bins=32))
    ast.save_pretrained(tmp_path / "ast")
    start = MeLoDyPipeline.from_preset("tiny")
    for part in (start.text_encoder, start.tokenizer):
        part.save_pretrained(tmp_path / "bert")
    flags = f"--audio_encoder={tmp_path / 'ast'}", f"--text_encoder={tmp_path / 'bert'}"
    pipe = MeLoDyPipeline.from_pretrained(workshop.train("mulan", tmp_path / "out", 0, *flags))
    torch.testing.assert_close(pipe.mulan.audio_tower.state_dict(), ast.state_dict())
    torch.testing.assert_close(pipe.text_encoder.state_dict(), start.text_encoder.state_dict())


def test_a_new_encoder_gets_a_new_cache_and_outdates_dpd_but_a_new_decoder_does_not(
    workshop, tmp_path
):
    def train(case, *flags):
        workshop.run(
            workshop.cases[case][0],
            "--train_data_dir",
            workshop.data,
            "--output_dir",
            tmp_path,
            *flags,
        )
        return MeLoDyPipeline.from_pretrained(tmp_path)

    train("vae", "--preset=tiny", "--max_train_steps=2")
    train("dpd", "--preset=tiny", "--max_train_steps=1")
    assert train("vae", "--decoder_only", "--waveform_mel=1", "--max_train_steps=2")(
        "harp", 1
    ).audios.any()
    with pytest.raises(ValueError, match="another vae"):
        train("vae", "--max_train_steps=2")("harp", 1)
    with pytest.raises(ValueError, match="checkpoint was made with other"):
        train("dpd", "--max_train_steps=3", "--resume_from_checkpoint=latest")
    assert train("dpd", "--max_train_steps=1")("harp", 1).audios.any()
    assert len(list(tmp_path.glob("cache/latents-*"))) == 2


def test_training_only_the_text_tower_keeps_the_lm_valid(workshop, tmp_path):
    def train(case, *flags):
        folders = "--train_data_dir", workshop.data, "--output_dir", tmp_path
        workshop.run(workshop.cases[case][0], *folders, "--max_train_steps=2", *flags)
        return MeLoDyPipeline.from_pretrained(tmp_path)

    with pytest.raises(ValueError, match="needs a trained MuLan"):
        train("mulan", "--preset=tiny", "--text_only")
    before = train("mulan", "--preset=tiny").mulan.state_dict()
    train("lm", "--preset=tiny")
    pipe = train("mulan", "--text_only", "--nearness=5", "--text_noise=0.5")
    assert '"nearness"' in (tmp_path / "logs" / "mulan" / "losses.jsonl").read_text()
    changed = {
        name for name, weights in pipe.mulan.state_dict().items() if not weights.equal(before[name])
    }
    assert {name.split(".")[0] for name in changed} == {"text_projection"}
    assert pipe("harp", 1).audios.any()


def test_the_waveform_loss_asks_for_more_of_what_phase_recovery_cancels(seeded):
    audio, vae = (
        0.1 * torch.randn(1, 9600, generator=seeded()),
        MeLoDyPipeline.from_preset("tiny").vae,
    )
    true = vae.represent(audio[None])
    # The right level on average.
    smooth = (true ** (1 / 0.3)).mean().pow(0.3).expand_as(true).clone().requires_grad_()
    noise = torch.rand(true.shape, generator=seeded())
    loss, least = (
        waveform_mel_loss(audio, reconstruct(expanded(spectra), FFT_HOP, 8, noise))
        for spectra in (smooth, true)
    )
    assert least < loss / 2
    assert torch.autograd.grad(loss, smooth)[0].sum() < 0


def test_a_room_gives_a_click_a_dying_tail_at_the_same_level():
    click = np.eye(1, 48_000, dtype=np.float32)[0]
    heard = in_a_room(Draw(0, 0, np.random.default_rng(0)), click)
    assert heard.argmax() == 0
    assert heard[1:4800].std() > 2 * heard[24_000:].std() > 0
    assert heard.std() == pytest.approx(click.std(), rel=1e-3)


def test_each_gan_loss_reaches_only_its_own_player():
    judges, fake = Discriminators(True, 1), torch.randn(1, 1, 2400, requires_grad=True)
    losses = judges.losses(torch.randn(1, 1, 2400), fake)
    assert len(judges) == 5 + 3
    for name, loss in losses.items():
        to_fake, to_judge = torch.autograd.grad(
            loss, [fake, next(judges.parameters())], None, True, allow_unused=True
        )
        assert (to_fake is None, to_judge is None) == (
            name == "discriminator",
            name != "discriminator",
        )


def test_kmeans_finds_uneven_clusters_and_leaves_no_centre_dead(seeded):
    generator = seeded()
    truth = 10 * torch.randn(12, 4, generator=generator)

    def next_batch():
        picks = torch.multinomial(torch.arange(1.0, 13) ** 2, 3000, True, generator=generator)
        return truth[picks] + 0.1 * torch.randn(3000, 4, generator=generator)

    centres = fit_centres(next_batch, 32, 20, generator, start=torch.full((32, 4), 99.0))
    assert len(nearest(next_batch(), centres).unique()) == 32
    assert torch.cdist(truth, centres).amin(1).median() < 0.2


def test_muon_evens_out_singular_values():
    values = torch.linalg.svdvals(
        orthogonalize(torch.randn(2, 96, 32) * torch.logspace(0, 1.5, 32)).float()
    )
    assert 0.6 < values.min() <= values.max() < 1.3


@pytest.mark.parametrize(
    ("kind", "runs"), [("chunks", 4), ("whole", 1), ("continuation", 2), ("inpainting", 3)]
)
def test_training_angles_have_the_shapes_that_sampling_meets(kind, runs):
    angles = draw_angles(Draw(0, 0, np.random.default_rng(1)), 100, 2, kind)[0]
    values = angles.unique_consecutive()
    assert (len(angles), len(values), int((values == 0).sum())) == (
        200,
        runs,
        0 if kind == "chunks" else runs - 1,
    )
