"""Two real gloo processes run every stage, from one launch."""

import json
import os
import socket
import subprocess
import sys

import pytest
import torch
from safetensors.torch import load_file

pytestmark = pytest.mark.filterwarnings("ignore:Untrained")

DRIVER = """
import importlib, json, sys
import torch.distributed as dist
from safetensors.torch import save_file
from torch.distributed.fsdp import fully_shard
from melody_hf.training import run
from melody_hf.training.checkpoints import whole

def shard(stage, optimizer):  # what accelerate does for FSDP, which it offers only on a GPU
    names = {parameter: name for name, parameter in stage.named_parameters()}
    for module in [m for m in stage.modules() if type(m).__name__ in stage._no_split_modules] + [stage]:
        fully_shard(module)
    for group in optimizer.param_groups:
        group["params"] = [stage.get_parameter(names[parameter]) for parameter in group["params"]]
    return stage, optimizer

class Watched(run.Loop):
    def __init__(self, stage, accelerator, args):
        if "sharded" in args.output_dir.name:
            accelerator.prepare = shard
        super().__init__(stage, accelerator, args)
        assert self.is_sharded == ("sharded" in args.output_dir.name)

    def run(self):
        assert dist.get_world_size() == self.accelerator.num_processes == 2
        super().run()
        save_file({k: whole(p) for k, p in self.trained.items()}, f"{self.args.output_dir}.{dist.get_rank()}")

run.Loop = Watched
for module, name, flags in json.loads(sys.argv[1]):
    run.main(getattr(importlib.import_module(module), name), flags)
"""
NO_CLIPPING = "--max_grad_norm=1e9"  # it would hide a gradient of the wrong size
SHARDED = ("lm", "dpd", "mulan", "wav2vec2", "vae-gan")


@pytest.fixture(scope="module")
def pair(workshop, tmp_path_factory):
    root, jobs = tmp_path_factory.mktemp("pair"), []

    def add(case, name, steps, *flags):
        stage, shared = (
            workshop.cases[case][0],
            ["--train_batch_size=2", "--optimizer=adamw", f"--cache_dir={root}"],
        )
        jobs.append(
            (
                stage.__module__,
                stage.__name__,
                [*workshop.flags(case, root / name, steps), *shared, NO_CLIPPING, *flags],
            )
        )

    for case in workshop.cases:
        add(case, case, 2, "--checkpointing_steps=1")
    for case in SHARDED:
        add(case, f"{case}-sharded", 1)
        add(case, f"{case}-sharded", 2, "--resume_from_checkpoint=latest")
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
        timeout=600,
    )
    return root


def assert_same_gradients(first, second, tolerance):
    """Compared through AdamW's first moment: its update would magnify the rounding of gradients near zero."""
    keys = [key for key in first if key.endswith("/exp_avg")]
    ours, theirs = (
        torch.cat([tensors[key].flatten() for key in keys]) for tensors in (first, second)
    )
    assert (ours - theirs).norm() < tolerance * theirs.norm()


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


@pytest.mark.parametrize("name", SHARDED)
def test_sharded_training_resumes_and_matches_unsharded(workshop, pair, name):
    sharded = pair / f"{name}-sharded"
    assert_same_gradients(
        workshop.checkpoint(sharded, 2), workshop.checkpoint(pair / name, 2), 1e-2
    )
    assert workshop.result(sharded).keys() == workshop.result(pair / name).keys()
