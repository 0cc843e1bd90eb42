"""Training never costs a user a model that played, or a file of their own."""

import json
import random
import shutil
import signal
import sys

import crashes
import pytest
import soundfile
import torch
from accelerate.state import AcceleratorState

from melody_hf import MeLoDyPipeline
from melody_hf.cli import main as command
from melody_hf.training import all_stages, run
from melody_hf.training.stages.dpd import DiffusionStage

pytestmark = pytest.mark.filterwarnings("ignore:Untrained", "ignore:No samples")
PREVIOUS = "previous-model"


def sound(folder):
    pipe = MeLoDyPipeline.from_pretrained(folder, dtype=torch.float32)
    pipe.set_progress_bar_config(disable=True)
    return pipe("harp", 0.2, generator=torch.Generator().manual_seed(0)).audios.tobytes()


def train_all(data, output, *flags):
    AcceleratorState._reset_state(reset_partial_state=True)
    return command(["train", str(data), "-o", str(output), "--minutes=0.01", *flags])


@pytest.fixture(scope="module")
def music(tmp_path_factory, tune):
    folder = tmp_path_factory.mktemp("music")
    soundfile.write(folder / "only.wav", tune(3)[0], 24_000)
    return folder


@pytest.fixture(scope="module")
def trained(music, tmp_path_factory):
    folder = tmp_path_factory.mktemp("trained")
    assert train_all(music, folder, "--preset=tiny") == 0
    return folder


@pytest.fixture
def model(trained, tmp_path):
    """A working pipeline, whose LM and DPD know what they were trained with."""
    return shutil.copytree(trained, tmp_path / "model")


@pytest.fixture
def train(workshop, music, model):
    def train(case, *flags, steps=2, stage=None):
        folders = "--train_data_dir", music, "--output_dir", model, "--mixed_precision=no"
        workshop.run(
            stage or workshop.cases[case][0], *folders, f"--max_train_steps={steps}", *flags
        )

    return train


@pytest.fixture
def quick_stages(monkeypatch):
    """One step for each stage of `melody-hf train`. Raises Ctrl-C before the stages in its list."""
    stops, real = [], all_stages.train

    def one_step(stage, args, **options):
        if stage.name in stops:
            stops.remove(stage.name)
            raise KeyboardInterrupt
        args.max_train_steps = 1
        real(stage, args, **options)

    monkeypatch.setattr(all_stages, "train", one_step)
    return stops


def test_the_last_pipeline_that_played_is_kept_and_named(train, model, capsys):
    before = sound(model)
    for case in ("vae", "semantic"):  # the second run finds one that does not play
        train(case)
        assert f"kept in {model / PREVIOUS}" in capsys.readouterr().out
        assert sound(model / PREVIOUS) == before
    with pytest.raises(ValueError, match=f"trained with another.*kept in .*{PREVIOUS}"):
        sound(model)


def test_a_replaced_lora_is_kept(workshop, tmp_path):
    name = "pytorch_lora_weights.safetensors"
    first = (workshop.train("lora", tmp_path, 1) / name).read_bytes()
    workshop.train("lora", tmp_path, 2)
    assert (tmp_path / PREVIOUS / name).read_bytes() == first != (tmp_path / name).read_bytes()


def test_a_run_that_ends_far_worse_fails_and_replaces_nothing(train, model):
    before = sound(model)
    with pytest.raises(FloatingPointError, match="far worse: its loss went from"):
        train("dpd", "--learning_rate=30", steps=5)
    assert sound(model) == before


def test_other_peoples_checkpoints_and_notes_stay(train, model, capsys):
    theirs = [model / "checkpoint-2" / "trainer_state.json", model / ".x.partial" / "notes.txt"]
    for path in theirs:
        path.parent.mkdir()
        path.write_text("{}")
    train("dpd", "--checkpointing_steps=1", steps=2)
    theirs.append(model / "checkpoint-1" / "notes.txt")
    theirs[-1].write_text("{}")
    train("dpd", "--checkpointing_steps=1", "--resume_from_checkpoint=latest", steps=5)
    assert "Resuming from step 2." in capsys.readouterr().out
    assert all(path.is_file() for path in theirs)


def test_two_stages_at_once_keep_each_others_work(train, model, capsys):
    class WhileTheLMTrains(DiffusionStage):
        def finish(self, rng):
            with torch.enable_grad():
                train("lm")
            self.trained_lm = MeLoDyPipeline.from_pretrained(model).lm
            seen.append(self)

    before, seen = MeLoDyPipeline.from_pretrained(model), []
    train("dpd", stage=WhileTheLMTrains)
    after = MeLoDyPipeline.from_pretrained(model)
    assert not after.lm.head.weight.equal(before.lm.head.weight)
    assert after.lm.head.weight.equal(seen[0].trained_lm.head.weight)
    assert not after.dpd.output_norm.weight.equal(before.dpd.output_norm.weight)
    for case in ("lm", "dpd"):
        train(case, "--resume_from_checkpoint=latest", steps=3)
        assert "Resuming from step 2." in capsys.readouterr().out


def test_one_stage_twice_at_once_is_refused(train, model):
    from filelock import FileLock

    with (
        FileLock(model / ".lm.lock"),
        pytest.raises(OSError, match="Another run is training the lm"),
    ):
        train("lm")


def test_the_train_command_leaves_a_playing_model_when_stopped_or_repeated(
    music, model, quick_stages, capsys
):
    before = sound(model)
    quick_stages.append("mulan")
    assert train_all(music, model, f"--model={model}") == 130
    assert sound(model) == before
    capsys.readouterr()
    assert train_all(music, model, f"--model={model}") == 0
    assert [line.split(":")[0] for line in capsys.readouterr().out.splitlines()[:-1]] == [
        "mulan",
        "lm",
        "dpd",
    ]
    assert sound(model / PREVIOUS) == before != sound(model)
    assert not [path for path in model.glob(".*") if path.suffix != ".lock"]


def test_the_train_command_does_not_go_on_with_other_music_or_another_start(
    workshop, music, tmp_path, quick_stages, capsys
):
    quick_stages.append("semantic")
    assert train_all(music, tmp_path, "--preset=tiny") == 130
    assert train_all(workshop.data, tmp_path, "--preset=tiny") == 1
    assert "unfinished run on other music" in capsys.readouterr().err
    assert train_all(music, tmp_path, "--preset=mini") == 1
    assert "unfinished run from another start (tiny)" in capsys.readouterr().err


def test_the_train_command_goes_on_from_a_released_versions_progress(
    music, train, model, quick_stages, capsys
):
    train("dpd", steps=1)
    done = ["vae", "semantic", "mulan", "lm"]
    (model / "stages-done.json").write_text(json.dumps({"format_version": 1, "done": done}))
    assert train_all(music, model) == 0
    assert "Resuming from step 1." in capsys.readouterr().out
    assert sound(model)


def playing(folder):
    """The sound of the folder's pipeline, or of the one that its refusal points to."""
    try:
        return sound(folder)
    except ValueError as error:
        assert PREVIOUS in str(error)
        return sound(folder / PREVIOUS)


@pytest.mark.parametrize("kind", ["vae", "melody-hf train"])
@pytest.mark.slow
def test_a_kill_at_any_file_operation_leaves_a_pipeline_that_plays(
    music, train, model, quick_stages, tmp_path, kind
):
    def work():
        return (
            train(kind, steps=1)
            if kind == "vae"
            else train_all(music, model, "--preset=tiny", "--seed=1")
        )

    before = sound(model)
    count, states = crashes.snapshots(work, model, tmp_path / "states", ignored=".unfinished")
    heard = {playing(state) for state in states}
    assert count > len(states) > 20
    assert heard == ({before} if kind == "vae" else {before, sound(model)})


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_a_run_that_is_really_killed_leaves_a_pipeline_and_can_be_run_again(
    train, model, trained, tmp_path
):
    def work():
        torch.set_num_threads(1)
        train("lm", "--resume_from_checkpoint=latest")

    before = sound(model)
    count, _ = crashes.snapshots(lambda: train("lm"), model, tmp_path / "states")
    after = sound(model)
    for operation in random.Random(0).sample(range(1, count - 10), 4):
        shutil.rmtree(model)
        shutil.copytree(trained, model)
        assert crashes.killed_at(work, operation) == -signal.SIGKILL
        assert sound(model) in (before, after)
        train("lm", "--resume_from_checkpoint=latest")
        assert sound(model) == after


@pytest.mark.skipif(sys.platform != "linux", reason="limits the size of files")
@pytest.mark.filterwarnings("error::pytest.PytestUnhandledThreadExceptionWarning")
@pytest.mark.parametrize("room", [30, 3000, 100_000], ids=["logs", "cache", "checkpoint"])
def test_a_full_disk_ends_with_a_message(music, model, full_disk, capsys, room):
    before = sound(model)
    if room == 3000:
        shutil.rmtree(model / "cache")
    flags = [f"--train_data_dir={music}", f"--output_dir={model}", "--max_train_steps=1"]
    with full_disk(room), pytest.raises(SystemExit, match=r"Cannot write .* Free some space"):
        run.main(DiffusionStage, flags)
    assert sound(model) == before


def test_a_resumed_run_keeps_the_same_rate(train, model):
    """It would otherwise take the recipe's, or a fifth of that once its output is trained."""
    train("dpd", "--learning_rate=0.0123", steps=1)
    train("dpd", "--resume_from_checkpoint=latest", steps=2)
    assert (
        json.loads((model / "checkpoint-2" / "state.json").read_text())["learning_rate"] == 0.0123
    )
