"""`4_nodes.yaml` as two nodes on loopback, one of which is killed twice."""

import json
import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from melody_hf.data import PreparedDataset

CONFIG = Path(__file__).parents[2] / "examples/accelerate/4_nodes.yaml"
DRIVER = """
import collections, json, os, signal, sys
from melody_hf.cli import main
from melody_hf.data import preparation, shards

rank, (fatal, jobs) = os.environ["RANK"], json.loads(sys.argv[1])
calls = collections.Counter()

def watch(owner, name):
    '''Notes each call. At the `fatal` one the second node dies, with its launcher.'''
    original = getattr(owner, name)
    def watched(*arguments):
        calls[name] += 1
        if rank == "1" and [name, calls[name]] == fatal:
            os.kill(os.getppid(), signal.SIGKILL)
            signal.raise_signal(signal.SIGKILL)
        with open(f"calls-{rank}", "a") as log:
            print(name, file=log)
        return original(*arguments)
    setattr(owner, name, watched)

shards.SHARD_BYTES = 1
watch(preparation, "_add_recording")
if any(job[0] != "prepare" for job in jobs):
    from melody_hf.training import cache, loop, run
    from melody_hf.training.stages.dpd import DiffusionStage
    cache.SHARD_CLIPS = 3
    watch(cache, "_write_shard")
    watch(loop, "whole")
    watch(loop.Loop, "train_step")
for job in jobs:
    if job[0] == "prepare":
        assert main(job) == 0
    else:
        run.main(DiffusionStage, job)
"""


def launch(root, jobs, fatal=None):
    """Returns what each node called."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "accelerate.commands.launch", f"--config_file={CONFIG}"]
    command += ["--num_machines=2", "--num_processes=2"]
    command += ["--main_process_ip=127.0.0.1", f"--main_process_port={port}"]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    logs, nodes = [root / f"calls-{rank}" for rank in (0, 1)], []
    for rank, log in enumerate(logs):
        log.write_text("")
        own = [f"--machine_rank={rank}", "driver.py", json.dumps([fatal, jobs])]
        nodes.append(subprocess.Popen([*command, *own], cwd=root, env=environment))
    try:
        assert [node.wait(600) for node in nodes] == ([1, -9] if fatal else [0, 0])
    finally:
        for node in nodes:
            node.terminate()
    return [log.read_text().split() for log in logs]


@pytest.mark.slow
def test_two_nodes_prepare_and_train_and_go_on_after_one_is_killed(workshop, tmp_path):
    (tmp_path / "driver.py").write_text(DRIVER)
    prepare = ["prepare", str(workshop.music), "-o", "data"]

    def train(name):
        own = [f"--train_data_dir=file://{tmp_path}/data", f"--cache_dir={name}/cache"]
        own += ["--note_tracks", "--checkpointing_steps=2", "--resume_from_checkpoint=latest"]
        return [*workshop.flags("dpd", name, 5), *own]

    before = launch(tmp_path, [prepare], fatal=["_add_recording", 3])
    after = launch(tmp_path, [prepare, train("whole"), train("broken")], fatal=["train_step", 9])
    alone, together = PreparedDataset(workshop.data), PreparedDataset(tmp_path / "data")
    assert (together.fingerprint, len(together)) == (alone.fingerprint, len(alone))
    assert all((together.audio(n) == alone.audio(n)).all() for n in range(len(alone)))
    prepared = [node.count("_add_recording") for node in (*before, *after)]
    assert all(prepared) and sum(prepared) == len(alone.last_clips())  # each of them once
    cached = [node.count("_write_shard") for node in after]
    assert all(cached) and sum(cached) == len(list(tmp_path.glob("*/cache/*/0*")))
    copies = [node.count("whole") - node.count("train_step") for node in after]  # less the norms
    assert copies[0] > copies[1] == 0

    shutil.rmtree(next(tmp_path.glob("broken/cache/latents-*/000000003")))
    resumed = launch(tmp_path, [train("broken")])
    assert [node.count("_write_shard") for node in resumed] == [0, 1]
    assert [node.count("train_step") for node in resumed] == [3, 3]
    results = (workshop.checkpoint(tmp_path / name, 5) for name in ("whole", "broken"))
    torch.testing.assert_close(*results, rtol=0, atol=0)
