"""A student that takes one or two steps, and what the sampling settings mean beside it."""

import functools
import json
import shutil
from unittest import mock

import numpy as np
import pytest
import torch
from tiny_models import papers_shape, planned_tiny, shaken_tiny

from melody_hf import AngleScheduler, MeLoDyPipeline
from melody_hf.training.stages.distill import DistillationStage
from melody_hf.training.stages.dpd import DiffusionStage
from melody_hf.training.stages.lora import LoraStage

pytestmark = pytest.mark.filterwarnings("ignore:Untrained")
TEACHER = {"num_inference_steps": 4, "guidance_scale": 2.0}


@pytest.fixture(scope="module")
def root(tmp_path_factory, planned_data):
    root = tmp_path_factory.mktemp("distilled")
    shutil.copytree(planned_data, root / "data")
    pipe = planned_tiny()
    pipe.register_to_config(defaults=pipe.config.defaults | TEACHER)
    pipe.save_pretrained(root / "teacher")
    return root


@pytest.fixture(scope="module")
def train(root, workshop_class):
    @functools.cache
    def run(stage, start, name, steps, *flags, **options):
        own = [f"--train_data_dir={root / 'data'}", f"--cache_dir={root / 'cache'}"]
        own += [f"--pretrained_model_name_or_path={root / start}", f"--output_dir={root / name}"]
        workshop_class.run(
            stage, *own, f"--max_train_steps={steps}", "--mixed_precision=no", *flags, **options
        )
        return root / name

    return run


class OnlyTheStudent(DistillationStage):
    """A network this small has no room for both modes."""

    def begin(self):
        self.loss_weights["ordinary"] = 0.0


def opened(folder):
    pipe = MeLoDyPipeline.from_pretrained(folder)
    pipe.precision = "fp32"
    return pipe


def distilled(train, stage, steps):
    flags = f"--student_steps={steps}", "--lr_scheduler=linear", "--learning_rate=0.005"
    return opened(train(stage, "teacher", f"{stage.__name__}-{steps}", 40, *flags, samples=True))


@pytest.fixture(scope="module", params=[1, pytest.param(2, marks=pytest.mark.slow)])
def student(request, train):
    return distilled(train, OnlyTheStudent, request.param)


def latents(pipe, **options):
    generator = torch.Generator().manual_seed(0)
    return pipe("techno", 2, generator=generator, output_type="latent", **options).audios


def evaluations(pipe, **options):
    with mock.patch.object(pipe.dpd, "forward", wraps=pipe.dpd.forward) as forward:
        latents(pipe, **options)
    return sum(len(call.args[0]) for call in forward.call_args_list)


def test_the_student_lands_nearer_the_teacher_than_as_few_plain_steps_do(root, student):
    teacher, steps = opened(root / "teacher"), student.dpd.config.student["num_inference_steps"]
    target, plain = latents(teacher), latents(teacher, num_inference_steps=steps, guidance_scale=1)
    assert np.linalg.norm(latents(student) - target) < 0.8 * np.linalg.norm(plain - target)


@pytest.mark.slow
def test_the_ordinary_mode_is_held_to_the_teacher(root, train):
    target, distances = latents(opened(root / "teacher")), []
    for stage in (DistillationStage, OnlyTheStudent):
        pipe = distilled(train, stage, 1)
        distances.append(np.linalg.norm(latents(pipe, **TEACHER) - target))
    assert distances[0] < 0.9 * distances[1]


@pytest.mark.slow
def test_the_error_that_is_heard_is_learned_too(train):
    class OnlyWhatIsHeard(DistillationStage):
        def begin(self):
            self.loss_weights |= {"student": 0.0, "ordinary": 0.0}

    folder = train(OnlyWhatIsHeard, "teacher", "heard", 40, "--heard=1", "--learning_rate=0.005")
    lines = map(json.loads, (folder / "logs/distill/losses.jsonl").read_text().splitlines())
    first, last = (line["heard"] for line in lines if line["split"] == "train")
    assert last < 0.8 * first


def test_a_waveform_codec_refuses_that_loss(root, train):
    papers_shape(shaken_tiny()).save_pretrained(root / "waveform")
    with pytest.raises(ValueError, match="--heard 0"):
        train(DistillationStage, "waveform", "refused", 1, "--heard=1")


def test_the_settings_keep_a_meaning(student, tune):
    steps = student.dpd.config.student["num_inference_steps"]
    assert evaluations(student) == evaluations(student, guidance_scale=2.0) == steps
    assert evaluations(student, guidance_scale=3.0) == 2 * steps
    assert evaluations(student, num_inference_steps=4) == 8
    assert not np.allclose(latents(student), latents(student, negative_prompt="harp"))
    clip = 24_000, tune(2)
    for out in (
        student.extend(clip, seconds=1),
        student.inpaint(clip, [(1, 1.5)]),
        student.vary(clip),
    ):
        assert np.isfinite(out.audios).all()


def test_a_lora_applies_to_the_student_and_fine_tuning_gives_it_up(student, train):
    pipe = opened(student.folder)
    pipe.load_lora_weights(train(LoraStage, student.folder, f"lora-{student.folder.name}", 2))
    assert evaluations(pipe) == evaluations(student)
    assert not np.allclose(latents(pipe), latents(student))
    with pytest.warns(UserWarning, match="train_distill.py"):
        tuned = opened(train(DiffusionStage, student.folder, f"tuned-{student.folder.name}", 1))
    assert (tuned.dpd.config.student, evaluations(tuned)) == (None, 8)


def test_distilling_again_can_start_from_the_earlier_student(student, train):
    name = student.folder.name
    with pytest.warns(UserWarning, match="train_distill.py"):
        tuned = train(DiffusionStage, student.folder, f"tuned-again-{name}", 1)
    flags = f"--student_from={student.folder}", "--learning_rate=1e-7"
    again = opened(train(DistillationStage, tuned, f"again-{name}", 1, *flags))
    assert student.dpd.student_mark.abs().max() > 1e-3
    torch.testing.assert_close(again.dpd.student_mark, student.dpd.student_mark)


def test_a_head_start_needs_a_student(root, train):
    with pytest.raises(ValueError, match="is not distilled"):
        train(DistillationStage, "teacher", "refused", 1, f"--student_from={root / 'teacher'}")


def test_part_of_a_schedule_ends_where_it_is_told():
    scheduler = AngleScheduler()
    scheduler.set_timesteps(3, start=1.2, end=0.5)
    last = scheduler.timesteps[-1] - scheduler.step_sizes[-1]
    assert (scheduler.timesteps[0], last) == pytest.approx((1.2, 0.5))
