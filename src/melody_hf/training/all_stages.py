"""Every stage in turn, within a time limit: `melody-hf train`."""

import json
import shutil
import time
from collections.abc import Sequence
from pathlib import Path

from melody_hf.files import replacing
from melody_hf.training.arguments import build_parser
from melody_hf.training.checkpoints import newest_first, stage_of
from melody_hf.training.run import train
from melody_hf.training.stages.dpd import DiffusionStage
from melody_hf.training.stages.lm import LanguageModelStage
from melody_hf.training.stages.mulan import MuLanStage
from melody_hf.training.stages.semantic import SemanticStage
from melody_hf.training.stages.vae import AutoencoderStage

SHARES = {
    AutoencoderStage: 0.18,
    SemanticStage: 0.04,
    MuLanStage: 0.06,
    LanguageModelStage: 0.24,
    DiffusionStage: 0.48,
}
STEPPING = 0.8  # of a stage's time; the rest is for its caches, codebooks and saving
PROGRESS, PROGRESS_VERSION = "stages-done.json", 1


def train_all(
    source: str, output: Path, minutes: float, start: Sequence[str], flags: Sequence[str] = ()
) -> None:
    """`start` are the flags that name the first pipeline. Run again after an interruption, it goes on."""
    deadline, progress = time.monotonic() + 60 * minutes, output / PROGRESS
    done = json.loads(progress.read_text())["done"] if progress.is_file() else []
    minutes_done = minutes * sum(share for stage, share in SHARES.items() if stage.name in done)
    deadline -= 60 * minutes_done
    remaining = {stage: share for stage, share in SHARES.items() if stage.name not in done}
    for stage in list(remaining):
        seconds = max(
            1, (deadline - time.monotonic()) * STEPPING * remaining[stage] / sum(remaining.values())
        )
        data = "--train_data_dir" if Path(source).expanduser().is_dir() else "--dataset_name"
        own = [
            f"{data}={source}",
            f"--output_dir={output}",
            f"--minutes={seconds / 60}",
            "--resume_from_checkpoint=latest",
        ]
        train(stage, build_parser(stage).parse_args([*own, *(() if done else start), *flags]))
        done.append(stage.name)
        del remaining[stage]
        with replacing(progress) as draft:
            draft.write_text(json.dumps({"format_version": PROGRESS_VERSION, "done": done}))
        for checkpoint in newest_first(output):  # the pipeline now holds this stage's result
            if stage_of(checkpoint) == stage.name:
                shutil.rmtree(checkpoint)
    progress.unlink()
