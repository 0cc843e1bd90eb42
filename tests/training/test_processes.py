"""Two real gloo processes run every stage, from one launch."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import yaml
from accelerate.commands.config import load_config_from_file
from safetensors.torch import load_file

pytestmark = pytest.mark.filterwarnings("ignore:Untrained")

DRIVER = """
import importlib, json, sys
import torch, yaml
import torch.distributed as dist
from accelerate import FullyShardedDataParallelPlugin
from safetensors.torch import save_file
from melody_hf.training import muon, run
from melody_hf.training.sharding import whole

def configure(accelerator, config):
    '''What accelerate does with a config, which it would do only on a GPU.'''
    half = config["mixed_precision"] == "fp16"
    accelerator.native_amp = half
    accelerator.autocast = lambda: torch.autocast("cpu", torch.float16, enabled=half)
    accelerator.state._mixed_precision = config["mixed_precision"]
    accelerator.unscale_gradients = lambda *_: None
    if config["distributed_type"] == "FSDP":
        own = {key.removeprefix("fsdp_"): value for key, value in config["fsdp_config"].items()}
        own["fsdp_version"] = own.pop("version")
        plugin = accelerator.state.fsdp_plugin = FullyShardedDataParallelPlugin(**own)
        if half:
            plugin.set_mixed_precision("fp16")
        accelerator.prepare = accelerator._prepare_fsdp2

class Watched(run.Loop):
    def __init__(self, stage, accelerator, args):
        configure(accelerator, config)
        super().__init__(stage, accelerator, args)
        assert self.is_sharded == (config["distributed_type"] == "FSDP")

    def run(self):
        assert dist.get_world_size() == self.accelerator.num_processes == 2
        dtypes = set()
        note = lambda *call: dtypes.add(getattr(call[2], "dtype", None))
        hook = torch.nn.modules.module.register_module_forward_hook(note)
        super().run()
        hook.remove()
        assert (torch.float16 in dtypes) == (config["mixed_precision"] == "fp16")
        self.accelerator.state._mixed_precision = "no"
        weights = {name: whole(parameter) for name, parameter in self.trained.items()}
        save_file(weights, f"{self.args.output_dir}.{dist.get_rank()}")

run.Loop = Watched
muon.NARROWEST = 8  # or no layer of `tiny` is wide enough for Muon
for module, name, config, flags in json.loads(sys.argv[1]):
    run.main(getattr(importlib.import_module(module), name), flags)
"""
CONFIGS = {
    path.stem: yaml.safe_load(path.read_text())
    for path in (Path(__file__).parents[2] / "examples" / "accelerate").glob("*.yaml")
}
IN_FP32 = {"mixed_precision": "no"}
NO_CLIPPING = "--max_grad_norm=1e9"  # it would hide a gradient of the wrong size
SHARDED = ("lm", "dpd", "mulan", "wav2vec2", "vae-gan")


@pytest.fixture(scope="module")
def pair(workshop, tmp_path_factory):
    root, jobs = tmp_path_factory.mktemp("pair"), []

    def add(case, name, config, steps, *flags):
        stage = workshop.cases[case][0]
        shared = ["--train_batch_size=2", "--optimizer=adamw", f"--cache_dir={root}", NO_CLIPPING]
        flags = [*workshop.flags(case, root / name, steps), *shared, *flags]
        jobs.append((stage.__module__, stage.__name__, config, flags))

    replicated, sharded = CONFIGS["8_v100"], CONFIGS["8_v100_fsdp"]
    for case in workshop.cases:
        add(case, case, replicated | IN_FP32, 2, "--checkpointing_steps=1")
    for case in SHARDED:
        add(case, f"{case}-sharded", sharded | IN_FP32, 1)
        add(case, f"{case}-sharded", sharded | IN_FP32, 2, "--resume_from_checkpoint=latest")
    for case in workshop.cases:
        add(case, f"{case}-8_v100_fsdp", sharded, 2, "--example_seconds=0.2")
    add("dpd", "dpd-8_v100", replicated, 2)
    add("lm", "muon", replicated | IN_FP32, 2, "--optimizer=muon")
    add("vae-gan", "alternating", replicated | IN_FP32, 2, "--as_published")
    (root / "driver.py").write_text(DRIVER)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launch = [
        "-m",
        "torch.distributed.run",
        "--nproc_per_node=2",
        "--master_addr=127.0.0.1",
        f"--master_port={port}",
    ]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    subprocess.run(
        [sys.executable, *launch, root / "driver.py", json.dumps(jobs)],
        env=environment,
        check=True,
        timeout=1800,
    )
    return root


def assert_same_gradients(first, second, tolerance):
    """Compared through AdamW's first moment: its update would magnify the rounding of gradients
    near zero.
    """
    keys = [key for key in first if key.endswith("/exp_avg")]
    ours, theirs = (
        torch.cat([tensors[key].flatten() for key in keys]) for tensors in (first, second)
    )
    assert (ours - theirs).norm() < tolerance * theirs.norm()


@pytest.mark.slow
def test_two_processes_stay_in_step_and_match_one(workshop, pair, case, tmp_path):
    torch.testing.assert_close(
        load_file(pair / f"{case}.0"), load_file(pair / f"{case}.1"), rtol=0, atol=0
    )
    alone = workshop.train(
        case,
        tmp_path,
        2,
        "--train_batch_size=4",
        "--optimizer=adamw",
        "--checkpointing_steps=1",
        NO_CLIPPING,
    )
    assert_same_gradients(workshop.checkpoint(pair / case, 1), workshop.checkpoint(alone, 1), 1e-3)
    assert workshop.losses(pair / case)[-1]["loss"] == pytest.approx(
        workshop.losses(alone)[-1]["loss"], rel=1e-3
    )


@pytest.mark.slow
def test_two_processes_that_share_muons_work_take_the_steps_of_one(
    workshop, pair, tmp_path, monkeypatch
):
    monkeypatch.setattr("melody_hf.training.muon.NARROWEST", 8)
    shared = load_file(pair / "muon.0")
    torch.testing.assert_close(shared, load_file(pair / "muon.1"), rtol=0, atol=0)
    alone = workshop.train("lm", tmp_path, 2, "--train_batch_size=4", NO_CLIPPING)
    saved = workshop.checkpoint(alone, 2)
    names = [key.split("/")[1] for key in saved if key.endswith("/momentum")]
    assert len(names) > 2
    for name in names:
        torch.testing.assert_close(shared[name], saved[f"weights/{name}"], rtol=0, atol=2e-4)


@pytest.mark.parametrize("name", SHARDED)
@pytest.mark.slow
def test_sharded_training_resumes_and_matches_unsharded(workshop, pair, name):
    sharded = pair / f"{name}-sharded"
    assert_same_gradients(
        workshop.checkpoint(sharded, 2), workshop.checkpoint(pair / name, 2), 1e-2
    )
    assert workshop.result(sharded).keys() == workshop.result(pair / name).keys()


@pytest.mark.slow
def test_every_stage_trains_and_saves_with_the_fsdp_config(workshop, pair, case):
    output = pair / f"{case}-8_v100_fsdp"
    assert any(key.startswith("optimizer/") for key in workshop.checkpoint(output, 2))
    assert workshop.result(output).keys() == workshop.result(pair / case).keys()
    assert all(weights.dtype == torch.float32 for weights in workshop.result(output).values())


@pytest.mark.parametrize("name", ["dpd-8_v100", "alternating"])
@pytest.mark.slow
def test_replicas_stay_in_step_in_fp16_and_with_alternating_updates(pair, name):
    torch.testing.assert_close(
        *(load_file(pair / f"{name}.{rank}") for rank in (0, 1)), rtol=0, atol=0
    )


@pytest.mark.parametrize("name", CONFIGS)
def test_accelerate_reads_each_config_and_the_tests_cover_its_kind(name):
    config = load_config_from_file(
        str(Path(__file__).parents[2] / f"examples/accelerate/{name}.yaml")
    )
    assert config.mixed_precision == "fp16"  # a V100 has no bf16
    assert config.distributed_type.value in ("NO", "MULTI_GPU", "FSDP")
    assert config.num_processes % config.num_machines == 0
