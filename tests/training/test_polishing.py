"""A student that learns from the music itself."""

import math
import shutil
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
import torch
from accelerate import PartialState
from tiny_models import papers_shape, planned_tiny, shaken_tiny

from melody_hf import MeLoDyPipeline
from melody_hf.data import PreparedDataset
from melody_hf.training.batches import Batches
from melody_hf.training.cache import FeatureCache
from melody_hf.training.stages.dpd import with_student
from melody_hf.training.stages.polish import PolishingStage, energy_score, heard_features

pytestmark = pytest.mark.filterwarnings("ignore:Untrained")


def distilled(pipe, steps=1):
    student = {"num_inference_steps": steps, "guidance_scale": 2.0}
    pipe.register_modules(dpd=with_student(pipe.dpd, student))
    with torch.no_grad():
        pipe.dpd.student_mark.normal_(std=0.05, generator=torch.Generator().manual_seed(0))
    return pipe


@pytest.fixture(scope="module")
def root(tmp_path_factory, planned_data):
    root = tmp_path_factory.mktemp("polished")
    shutil.copytree(planned_data, root / "data")
    distilled(planned_tiny()).save_pretrained(root / "student")
    return root


@pytest.fixture(scope="module")
def polished(root, workshop_class):
    """The folders of a usual run, and of one that does not hold the other modes."""

    class Unheld(PolishingStage):
        def begin(self):
            self.loss_weights["ordinary"] = 0.0

    flags = [f"--train_data_dir={root / 'data'}", f"--cache_dir={root / 'cache'}"]
    flags += [f"--pretrained_model_name_or_path={root / 'student'}", "--max_train_steps=16"]
    flags += ["--mixed_precision=no", "--lr_scheduler=linear", "--learning_rate=0.005"]
    for stage in (PolishingStage, Unheld):
        workshop_class.run(stage, *flags, f"--output_dir={root / stage.__name__}", samples=True)
    return root / "PolishingStage", root / "Unheld"


@pytest.fixture
def stage(root):
    PartialState(cpu=True)
    pipe, data = MeLoDyPipeline.from_pretrained(root / "student"), PreparedDataset(root / "data")
    recipe = replace(PolishingStage.recipes["tiny"], seconds=1.0)
    return PolishingStage(pipe, data, recipe, FeatureCache(root / "cache", pipe, data))


def test_the_score_is_least_for_the_true_spread():
    real, first, second = torch.randn(3, 100_000, generator=torch.Generator().manual_seed(0))
    widths = (0, 0.5, 0.8, 1, 1.25, 2)
    assert min(widths, key=lambda width: energy_score(real, width * first, width * second)) == 1
    assert float(energy_score(real, first, second)) == pytest.approx(math.pi**-0.5, abs=0.01)


def test_flicker_does_not_pass_for_variety():
    generator = torch.Generator().manual_seed(0)

    def play(frames):  # each holds a level of its own, or else draws one for every frame
        levels = 0.5 + torch.rand(64, frames, 1, generator=generator)
        return heard_features(levels.expand(-1, 32, 769))

    real, steady, flickering = play(1), (play(1), play(1)), (play(32), play(32))

    def score(name, draws):
        return float(energy_score(real[name], *(each[name] for each in draws)))

    assert score("log_mel", flickering) == pytest.approx(score("log_mel", steady), rel=0.3)
    for name in ("changes", "texture", "timbre"):
        assert score(name, flickering) > 1.5 * score(name, steady)


def test_silence_gives_finite_gradients():
    spectra = torch.zeros(1, 4, 769, requires_grad=True)
    sum(each.sum() for each in heard_features(spectra).values()).backward()
    assert spectra.grad.isfinite().all()


def test_it_plays_as_the_student_twice_and_keeps_the_known_frames(stage):
    (batch,) = Batches(stage, stage.training_clips, seed=0, size=16)[0]
    real = stage.pipe.vae.normalize(batch["latents"])
    with mock.patch.object(stage.dpd, "forward", wraps=stage.dpd.forward) as forward:
        first, second = stage._played_twice(real, batch).detach().transpose(1, 2).chunk(2)
    conditions, known = forward.call_args.kwargs["conditions"], batch["angles"] == 0
    assert conditions.as_student.all() and conditions.conditioned.all()
    assert known.any() and (first != second).any(-1)[~known].all()
    torch.testing.assert_close(first[known], real.transpose(1, 2)[known])


@torch.no_grad()
def test_what_is_scored_is_the_student_with_its_guidance_taken_out(stage):
    (batch,) = Batches(stage, stage.training_clips, seed=0, size=4)[0]
    real = stage.pipe.vae.normalize(batch["latents"])
    with mock.patch.object(stage.pipe.vae, "confine", lambda latents: latents):
        own = stage._played_twice(real, batch)
        with mock.patch.object(stage.windows, "conditions") as conditions:
            whole = type(stage.windows).conditions(stage.windows, batch)
            conditions.return_value = replace(whole, conditioned=~batch["conditioned"])
            unprompted = stage._played_twice(real, batch)
        stage.options["guidance"] = 2.0
        scored = stage._played_twice(real, batch)
    assert not torch.allclose(scored, own, atol=0.01)
    torch.testing.assert_close(torch.lerp(unprompted, scored, 2.0), own, atol=1e-4, rtol=0)


@torch.no_grad()
def test_it_learns_the_music_and_holds_the_other_modes(stage, polished):
    (batch,) = Batches(stage, stage.training_clips, seed=1, size=32)[0]

    def losses_of(folder):
        stage.dpd.load_state_dict(MeLoDyPipeline.from_pretrained(folder).dpd.state_dict())
        return stage(batch)

    first, last, unheld = stage(batch), *map(losses_of, polished)
    assert last["latents"] < 0.95 * first["latents"] and last["log_mel"] < first["log_mel"]
    assert first["ordinary"] < 1e-9 and last["ordinary"] < 0.8 * unheld["ordinary"]


def test_the_result_still_takes_one_evaluation(polished):
    pipe = MeLoDyPipeline.from_pretrained(polished[0])
    with mock.patch.object(pipe.dpd, "forward", wraps=pipe.dpd.forward) as forward:
        audio = pipe("techno", 1).audios
    assert [len(call.args[0]) for call in forward.call_args_list] == [1]
    assert np.isfinite(audio).all() and audio.any()


@pytest.mark.parametrize(
    ("make", "advice"),
    [
        (planned_tiny, "train_distill.py on it"),
        (lambda: distilled(planned_tiny(), steps=2), "--student_steps 1"),
        (lambda: distilled(papers_shape(shaken_tiny())), "codec of magnitudes"),
    ],
)
def test_what_cannot_be_polished_is_refused_before_any_caching(make, advice):
    with pytest.raises(ValueError, match=advice):
        PolishingStage(make(), None, PolishingStage.recipes["tiny"], None)


def test_less_than_no_guidance_is_refused():
    recipe = replace(PolishingStage.recipes["tiny"], options={"guidance": 0})
    with pytest.raises(ValueError, match="--guidance must be at least 1"):
        PolishingStage(distilled(planned_tiny()), None, recipe, None)
