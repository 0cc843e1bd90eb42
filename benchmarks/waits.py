"""Count how often a GPU would make the host wait, on the tests' simulated device and tiny models.

python benchmarks/waits.py

Each figure is the difference of a long and a short run. Copies to the device are not counted.
"""

import os
import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests" / "support"))
import simulated_device
import torch
from accelerate.state import AcceleratorState
from tiny_models import planned_tiny

from melody_hf.corpus import write_pieces
from melody_hf.data import prepare
from melody_hf.training import run
from melody_hf.training.all_stages import SHARES
from melody_hf.training.stages.distill import DistillationStage


def waits_of(work, *arguments):
    simulated_device.waits.clear()
    work(*arguments)
    return Counter(map(str, simulated_device.waits))


def report(name, work, short, long, units):
    work(short)  # fills the caches
    added = waits_of(work, long) - waits_of(work, short)
    kinds = ", ".join(f"{kind} {count / units:g}" for kind, count in added.items())
    print(f"{name:<24}{added.total() / units:6.2f}  {kinds}", file=sys.__stdout__, flush=True)


def train(stage, steps):
    AcceleratorState._reset_state(reset_partial_state=True)
    flags = ["--train_data_dir=data", "--cache_dir=cache", "--pretrained_model_name_or_path=start"]
    run.main(stage, [*flags, f"--output_dir={stage.name}", f"--max_train_steps={steps}"])


with tempfile.TemporaryDirectory() as folder, Path(os.devnull).open("w") as sys.stdout:
    os.chdir(folder)
    warnings.simplefilter("ignore")
    write_pieces("music", 0.01, styles="synthesized", stereo=1, progress=False)
    prepare("music", "data", stereo=True)
    (pipe := planned_tiny()).save_pretrained("start")
    plan = pipe.plan("harp", 4, generator=torch.Generator().manual_seed(0))
    simulated_device.install()
    pipe.to("sim")

    def play(seconds, steps=2):
        pipe("harp", seconds, plan=plan, num_inference_steps=steps)

    report("a token", play, 2, 4, units=50)
    report("a denoising step", lambda steps: play(2, steps), 2, 6, units=4)
    for stage in (*SHARES, DistillationStage):
        report(
            f"a step of {stage.name}", lambda steps, stage=stage: train(stage, steps), 1, 3, units=2
        )
