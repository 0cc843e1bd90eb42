"""A save is all or nothing, and touches only what the package wrote."""

import gc
import os
import random
import shutil
import signal
import stat
import sys
import threading
from pathlib import Path

import crashes
import numpy as np
import pytest
import torch
from accelerate.state import AcceleratorState
from open_files import files_in_use
from safetensors.torch import load_file
from tiny_models import shaken_tiny

from melody_hf import MeLoDyPipeline
from melody_hf.cli import main
from melody_hf.storage import saving
from melody_hf.training import run
from melody_hf.training.stages.dpd import DiffusionStage

posix = pytest.mark.skipif(sys.platform != "linux", reason="forks, or sets limits and permissions")


def sound(pipe):
    """Through every component."""
    pipe.set_progress_bar_config(disable=True)
    pipe.precision = "fp32"
    clip = (8000, np.sin(np.arange(4000) / 3))
    return pipe.extend(
        clip, "harp", 0.2, generator=torch.Generator().manual_seed(0)
    ).audios.tobytes()


def sound_of(folder, **options):
    return sound(MeLoDyPipeline.from_pretrained(folder, **options))


def contents(folder):
    files = [path for path in folder.rglob("*") if path.is_file() and path.suffix != ".lock"]
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


@pytest.fixture(scope="module")
def pipes():
    return shaken_tiny(0), shaken_tiny(1)


@pytest.fixture
def folder(pipes, tmp_path):
    pipes[0].save_pretrained(tmp_path / "model")
    return tmp_path / "model"


def test_a_users_files_stay_and_outdated_shards_go(pipes, folder):
    pipes[0].save_pretrained(folder, max_shard_size="20KB")
    assert not (folder / "text_encoder" / "model.safetensors").exists()
    mine = {"lm/notes.txt": b"1", "dpd/old/config.json": b"2", "vae/mine.safetensors": b"3"}
    for name, content in mine.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_bytes(content)
    pipes[1].save_pretrained(folder)
    assert contents(folder).items() >= mine.items()
    assert not list(folder.rglob("*-of-*"))
    assert sound_of(folder) == sound(pipes[1])


def test_a_variant_is_saved_beside_the_main_weights(pipes, folder):
    MeLoDyPipeline.from_pretrained(folder, dtype=torch.float16).save_pretrained(
        folder, variant="fp16"
    )
    assert sound_of(folder) == sound(pipes[0])
    assert sound_of(folder, variant="fp16") != sound(pipes[0])
    pipes[0].save_pretrained(folder)
    assert load_file(folder / "lm" / "model.fp16.safetensors")["head.weight"].dtype == torch.float16


def test_a_variant_of_another_model_is_refused(tiny, folder):
    before = contents(folder)
    tiny.vae.register_to_config(weights_id="other")
    with pytest.raises(ValueError, match="variants share one config"):
        tiny.save_pretrained(folder, variant="fp16")
    assert contents(folder) == before


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("model_index.json", '{"_class_name": "FluxPipeline"}'),
        ("vae/config.json", '{"_class_name": "VQModel"}'),
    ],
)
def test_another_kind_of_model_is_not_overwritten(tiny, tmp_path, name, content):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text(content)
    with pytest.raises(ValueError, match="Name another folder"):
        tiny.save_pretrained(tmp_path)
    assert contents(tmp_path) == {name: content.encode()}


def test_a_linked_component_is_not_written_through(pipes, folder, tmp_path):
    (folder / "vae").rename(tmp_path / "shared")
    (folder / "vae").symlink_to(tmp_path / "shared")
    with pytest.raises(ValueError, match="its vae is a link"):
        pipes[1].save_pretrained(folder)
    assert sound_of(folder) == sound(pipes[0])


def test_a_shipped_checkpoint_is_never_overwritten(pipes, tmp_path, monkeypatch, capsys):
    """On a stand-in, so that a failure does no harm."""
    assert (saving.SHIPPED / "melody-small" / "model_index.json").is_file()
    shipped = tmp_path / "checkpoints" / "melody-mini"
    pipes[0].save_pretrained(shipped)
    monkeypatch.setattr(saving, "SHIPPED", shipped.parent)
    monkeypatch.chdir(tmp_path)
    Path("link").symlink_to(shipped)
    before = contents(shipped)
    with pytest.raises(PermissionError, match="come with melody_hf"):
        pipes[1].save_pretrained("link")
    with pytest.raises(SystemExit, match="come with melody_hf"):
        run.main(DiffusionStage, ["--output_dir=link", "--preset=tiny", "--max_train_steps=1"])
    AcceleratorState._reset_state(reset_partial_state=True)
    assert main(["train", "music", "-o", "link"]) == 1
    assert "come with melody_hf" in capsys.readouterr().err
    assert contents(shipped) == before


def test_a_kill_at_any_file_operation_leaves_the_old_pipeline_or_the_new(pipes, folder, tmp_path):
    (folder / "lm" / "notes.txt").write_text("mine")
    count, states = crashes.snapshots(
        lambda: pipes[1].save_pretrained(folder), folder, tmp_path / "states"
    )
    old, new = map(sound, pipes)
    heard = [sound_of(state) for state in states]
    assert count > len(states) > 10
    assert heard == [old] * heard.count(old) + [new] * heard.count(new)
    assert (heard[0], heard[-1]) == (old, new)
    expected = contents(folder).keys()
    for state in states:  # the next save clears up
        pipes[0].save_pretrained(state)
        assert contents(state).keys() == expected
    assert sound_of(states[len(states) // 2]) == old


@posix
@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_real_signals_leave_a_whole_pipeline(pipes, folder, tmp_path, number):
    def save(target):
        torch.set_num_threads(1)
        pipes[1].save_pretrained(target)

    trial = shutil.copytree(folder, tmp_path / "trial")
    count, _ = crashes.snapshots(
        lambda: pipes[1].save_pretrained(trial), trial, tmp_path / "states"
    )
    heard = set()
    for first in range(0, count - count // 8, count // 8):
        operation = first + random.Random(first).randint(1, count // 8 - 1)
        target = shutil.copytree(folder, tmp_path / str(operation))
        assert crashes.killed_at(lambda target=target: save(target), operation, number) == -number
        heard.add(sound_of(target))
        if number == signal.SIGTERM:  # it waits for the files to be in place, for any other reader
            assert not (target / ".melody-saved").exists()
    assert heard == set(map(sound, pipes))


def test_saves_and_loads_at_once_never_mix(pipes, folder):
    savers = [
        threading.Thread(target=lambda p=p: [p.save_pretrained(folder) for _ in range(4)])
        for p in pipes
    ]
    for saver in savers:
        saver.start()
    loaded = [MeLoDyPipeline.from_pretrained(folder) for _ in range(3)]
    for saver in savers:
        saver.join()
    assert {*map(sound, loaded), sound_of(folder)} <= set(map(sound, pipes))


@posix
def test_a_full_disk_gets_a_message_and_costs_nothing(pipes, folder, full_disk):
    before = contents(folder)
    with (
        full_disk(20_000),
        pytest.raises(OSError, match=r"Cannot write .*model: .* Free some space"),
    ):
        pipes[1].save_pretrained(folder)
    assert contents(folder) == before


def test_a_tilde_is_the_home_folder(tiny, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("USERPROFILE", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    assert tiny("harp", 0.1).save("~/x.wav") == [tmp_path / "x.wav"]
    tiny.save_pretrained("~/model")
    assert MeLoDyPipeline.from_pretrained("~/model").folder == tmp_path / "model"
    with pytest.raises(FileExistsError, match="is the input"):
        tiny.vary("~/x.wav").save(tmp_path / "x.wav")


@posix
def test_saving_onto_a_link_writes_its_target_and_keeps_its_permissions(tiny, tmp_path):
    (tmp_path / "real.wav").touch(0o640)
    (tmp_path / "link.wav").symlink_to("real.wav")
    tiny("harp", 0.1).save(tmp_path / "link.wav")
    status = (tmp_path / "real.wav").stat()
    assert (tmp_path / "link.wav").is_symlink()
    assert (status.st_size > 4800, stat.S_IMODE(status.st_mode)) == (True, 0o640)


@posix
@pytest.mark.parametrize(("umask", "mode"), [(0o022, 0o644), (0o007, 0o660)])
def test_saved_files_follow_the_umask(tiny, tmp_path, umask, mode):
    from peft import LoraConfig, inject_adapter_in_model

    previous = os.umask(umask)
    try:
        tiny.save_pretrained(tmp_path)
        inject_adapter_in_model(LoraConfig(r=2, target_modules=".*q_proj"), tiny.lm)
        tiny.save_lora_weights(tmp_path / "lora")
    finally:
        os.umask(previous)
    assert {stat.S_IMODE((tmp_path / name).stat().st_mode) for name in contents(tmp_path)} == {mode}


def test_no_file_of_a_loaded_pipeline_is_open_or_mapped_when_a_save_replaces_it(
    tiny, tmp_path, monkeypatch
):
    """Windows would refuse to replace it."""
    tiny.save_pretrained(tmp_path)
    replace, in_use = Path.replace, {}

    def watched(source, target):
        if target.suffix == ".safetensors":
            in_use[target] = str(target) in files_in_use(tmp_path)
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", watched)
    gc.disable()
    try:
        MeLoDyPipeline.from_pretrained(tmp_path).save_pretrained(tmp_path)
    finally:
        gc.enable()
    assert in_use == dict.fromkeys(tmp_path.glob("*/*.safetensors"), False)
