import multiprocessing
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import soundfile
import torch
from open_files import files_in_use
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.data import DataLoader

from melody_hf import MeLoDyPipeline
from melody_hf.cli import main as command
from melody_hf.data import PreparedDataset
from melody_hf.training import checkpoints
from melody_hf.training.run import main
from melody_hf.training.stages.dpd import DiffusionStage

pytestmark = pytest.mark.filterwarnings("ignore:Untrained")
EXAMPLES = Path(__file__).parents[2] / "examples"


def meddling(action):
    """The DPD stage, with `action(step, losses)` applied while it trains."""

    class Meddled(DiffusionStage):
        steps = 0

        def forward(self, batch):
            self.steps += self.training
            losses = super().forward(batch)
            return (self.training and action(self.steps, losses)) or losses

    return Meddled


def test_accumulation_equals_a_larger_batch(workshop, tmp_path):
    large = workshop.train("lm", tmp_path / "a", 1, "--train_batch_size=6")
    split = workshop.train(
        "lm", tmp_path / "b", 1, "--train_batch_size=2", "--gradient_accumulation_steps=3"
    )
    first, second = (
        {k: v for k, v in workshop.checkpoint(run, 1).items() if k.endswith("/mean")}
        for run in (large, split)
    )
    assert first
    torch.testing.assert_close(first, second)


def test_fewer_and_shorter_clips_than_a_batch_train(workshop, tune, tmp_path):
    (tmp_path / "music").mkdir()
    soundfile.write(tmp_path / "music" / "only.wav", tune(1.3)[0], 24_000)
    assert (
        command(
            [
                "train",
                str(tmp_path / "music"),
                "-o",
                str(tmp_path / "out"),
                "--preset=tiny",
                "--minutes=0.05",
            ]
        )
        == 0
    )
    pipe = MeLoDyPipeline.from_pretrained(tmp_path / "out")
    assert all(pipe.dpd.config.trained_with.values())
    assert pipe("only", 1).audios.any()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_leaves_a_checkpoint(workshop, tmp_path, number):
    with pytest.raises(SystemExit) as stop:
        workshop.train(
            "dpd",
            tmp_path,
            50,
            stage=meddling(lambda step, _: step == 3 and os.kill(os.getpid(), number)),
        )
    assert stop.value.code == 128 + number
    assert workshop.checkpoint(tmp_path, 3)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_to_the_whole_group_leaves_a_checkpoint(workshop, tmp_path, number):
    others = set(multiprocessing.active_children())

    def signal_the_group(step, _):
        if step == 3:
            (worker,) = set(multiprocessing.active_children()) - others
            for process in (worker.pid, os.getpid()):
                if os.getpgid(process) == os.getpgrp():
                    os.kill(process, number)
            worker.join(0.5)
            assert worker.is_alive()

    with pytest.raises(SystemExit):
        stage = meddling(signal_the_group)
        workshop.train("dpd", tmp_path, 50, "--dataloader_num_workers=1", stage=stage)
    assert workshop.checkpoint(tmp_path, 3)


def test_workers_start_before_signals_are_held_back(workshop, tmp_path, monkeypatch):
    handlers = []

    class Watched(DataLoader):
        def __iter__(self):
            handlers.append(signal.getsignal(signal.SIGTERM))
            return super().__iter__()

    monkeypatch.setattr("melody_hf.training.loop.DataLoader", Watched)
    workshop.train("dpd", tmp_path, 1)
    assert handlers == [signal.getsignal(signal.SIGTERM)]


def test_a_non_finite_loss_skips_its_step(workshop, tmp_path):
    stage = meddling(
        lambda step, losses: step == 2 and {"velocity": losses["velocity"] * torch.nan}
    )
    workshop.train(
        "dpd", tmp_path, 3, "--checkpointing_steps=1", "--checkpoints_total_limit=3", stage=stage
    )
    first, second, third = (
        workshop.checkpoint(tmp_path, step)["weights/dpd.output_norm.weight"] for step in (1, 2, 3)
    )
    assert torch.equal(first, second)
    assert not torch.equal(second, third)


def test_a_loss_that_stays_non_finite_stops_the_run(workshop, tmp_path):
    stage = meddling(lambda step, losses: step > 2 and {"velocity": losses["velocity"] * torch.inf})
    with pytest.raises(FloatingPointError, match="lower --learning_rate"):
        workshop.train("dpd", tmp_path, 100, "--checkpointing_steps=10", stage=stage)
    assert all(tensor.isfinite().all() for tensor in workshop.checkpoint(tmp_path, 20).values())
    assert not (tmp_path / "model_index.json").exists()


def test_a_truncated_checkpoint_loses_only_itself(workshop, tmp_path, capsys):
    workshop.train("dpd", tmp_path, 4, "--checkpointing_steps=2")
    expected = {key: tensor.clone() for key, tensor in workshop.checkpoint(tmp_path, 4).items()}
    os.truncate(tmp_path / "checkpoint-4" / "tensors.safetensors", 5000)
    with pytest.warns(UserWarning, match="checkpoint-4, which is damaged"):
        workshop.train("dpd", tmp_path, 4, "--resume_from_checkpoint=latest")
    assert "Resuming from step 2." in capsys.readouterr().out
    torch.testing.assert_close(workshop.checkpoint(tmp_path, 4), expected, rtol=0, atol=0)


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_a_kill_during_a_save_loses_only_that_save(workshop, tmp_path, capsys):
    save = checkpoints.save_file

    def save_half(tensors, path):
        save(tensors, path)
        if (tmp_path / "checkpoint-2").exists():
            os.truncate(path, 5000)
            os.kill(os.getpid(), signal.SIGKILL)

    def work():
        torch.set_num_threads(1)
        checkpoints.save_file = save_half  # in the fork alone
        workshop.train("dpd", tmp_path, 9, "--checkpointing_steps=2", "--checkpoints_total_limit=1")

    killed = multiprocessing.get_context("fork").Process(target=work)
    killed.start()
    killed.join()
    assert killed.exitcode == -signal.SIGKILL
    workshop.train("dpd", tmp_path, 5, "--resume_from_checkpoint=latest")
    assert "Resuming from step 2." in capsys.readouterr().out
    assert not [path for path in tmp_path.glob(".*") if path.suffix != ".lock"]


def test_a_checkpoint_of_a_newer_format_is_refused(workshop, tmp_path):
    state = workshop.train("dpd", tmp_path, 1) / "checkpoint-1" / "state.json"
    state.write_text(state.read_text().replace('"format_version": 1', '"format_version": 2'))
    with pytest.raises(ValueError, match="format version 2"):
        workshop.train("dpd", tmp_path, 2, "--resume_from_checkpoint=checkpoint-1")


def test_the_saved_weights_are_the_moving_average_and_tensorboard_has_samples(workshop, tmp_path):
    tensors = workshop.checkpoint(workshop.train("dpd", tmp_path, 4, samples=True), 4)
    saved = MeLoDyPipeline.from_pretrained(tmp_path).dpd.output_norm.weight
    assert torch.equal(saved, tensors["average/dpd.output_norm.weight"])
    assert not torch.equal(saved, tensors["weights/dpd.output_norm.weight"])
    tags = EventAccumulator(str(tmp_path / "logs" / "dpd")).Reload().Tags()
    assert "validation/velocity" in tags["scalars"]
    assert "audio/from_its_tokens" in tags["audio"]
    assert "spectrogram/from_its_tokens" in tags["images"]


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--train_data_dir=nowhere", "not a folder"),
        ("--resume_from_checkpoint=checkpoint-7", "not an intact checkpoint"),
        ("--pretrained_model_name_or_path=./nowhere", "no checkpoint"),
    ],
)
def test_bad_flags_end_with_a_message(workshop, tmp_path, flag, message):
    with pytest.raises(SystemExit, match=message):
        main(DiffusionStage, [*workshop.flags("dpd", tmp_path, 1), flag])


def test_without_data_an_earlier_runs_corpus_of_clips_is_used_again(workshop, tune, tmp_path):
    (clips := tmp_path / "cache" / "corpus").mkdir(parents=True)
    soundfile.write(clips / "000000-trap.flac", tune(3)[0], 24_000)
    (clips / "metadata.jsonl").write_text('{"file_name": "000000-trap.flac", "captions": ["trap"]}')
    (clips / ".recipe").write_text('{"seed": 0, "styles": ["trap"], "soundfonts": []}')
    workshop.run(DiffusionStage, "--preset=tiny", "--output_dir", tmp_path, "--max_train_steps=1")
    [prepared] = tmp_path.glob("cache/data-*")
    assert PreparedDataset(prepared).recording(0) == "000000-trap.flac"


@pytest.mark.slow
def test_the_dpd_example_needs_no_data(tmp_path):
    launch = [
        sys.executable,
        "-m",
        "accelerate.commands.launch",
        EXAMPLES / "train_dpd.py",
        "--max_train_steps=2",
        "--train_batch_size=2",
        "--example_seconds=1",
    ]
    subprocess.run(launch, cwd=tmp_path, check=True)
    assert MeLoDyPipeline.from_pretrained(tmp_path / "runs" / "dpd")("techno", 1).audios.any()


def test_a_resumed_checkpoint_is_neither_open_nor_mapped_when_it_is_pruned(
    workshop, tmp_path, monkeypatch
):
    """Windows would refuse to delete it."""
    remove, in_use = checkpoints.remove_checkpoint, {}

    def watched(path):
        in_use[path.name] = files_in_use(path)
        remove(path)

    monkeypatch.setattr(checkpoints, "remove_checkpoint", watched)
    workshop.train("dpd", tmp_path, 1)
    flags = "--resume_from_checkpoint=latest", "--checkpoints_total_limit=1"
    workshop.train("dpd", tmp_path, 2, *flags)
    assert in_use == {"checkpoint-1": []}
