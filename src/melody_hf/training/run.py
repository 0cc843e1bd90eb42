"""From flags to a saved pipeline: what each `examples/train_*.py` calls."""

import argparse
import hashlib
import os
import sys
import warnings
from collections.abc import Sequence
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np
import torch
from accelerate import Accelerator, InitProcessGroupKwargs

from melody_hf.corpus import write_corpus
from melody_hf.data import PreparedDataset, open_dataset
from melody_hf.pipeline.melody import MeLoDyPipeline
from melody_hf.pipeline.settings import fast_dtype
from melody_hf.pipeline.storage import INDEX
from melody_hf.training.arguments import build_parser, chosen_recipe
from melody_hf.training.cache import FeatureCache
from melody_hf.training.checkpoints import newest_first, read_checkpoint
from melody_hf.training.loop import Loop
from melody_hf.training.stage import Stage

DEMO_HOURS, DEMO_STEPS = 0.1, 50
PATIENCE = timedelta(days=1)  # other processes wait while the first prepares the data


def main(stage: type[Stage], argv: Sequence[str] | None = None) -> None:
    """Train `stage` as the command line says. Bad input ends with a message and no traceback."""
    try:
        train(stage, build_parser(stage).parse_args(argv))
    except (ValueError, OSError, FloatingPointError) as error:
        sys.exit(f"error: {error}")


def train(stage_class: type[Stage], args: argparse.Namespace) -> None:
    accelerator = _accelerator(args)
    args.output_dir.mkdir(parents=True, exist_ok=True)
    cache_dir = args.cache_dir or args.output_dir / "cache"
    with accelerator.main_process_first():
        data = _open_data(args, cache_dir)

    def build() -> Stage:
        torch.manual_seed(args.seed)
        pipe = _open_pipeline(args, stage_class)
        pipe.set_progress_bar_config(disable=True)
        recipe = chosen_recipe(stage_class, pipe.config.preset, args)
        return stage_class(pipe, data, recipe, FeatureCache(cache_dir, pipe, data))

    stage = build()
    if untrained := [name for name, weights in stage.provenance().items() if weights is None]:
        warnings.warn(
            f"Untrained, so the result will not be music: {', '.join(untrained)}.", stacklevel=2
        )
    if args.gradient_checkpointing:
        stage.enable_gradient_checkpointing()
    if args.compile:
        torch._dynamo.config.recompile_limit = 64  # one graph for each width and length of window
        stage.compile_parts()
    loop = Loop(stage, accelerator, args)
    loop.identity = {
        "data": data.fingerprint,
        "optimizer": stage.recipe.optimizer,
        "models": stage.identity(),
    }
    if checkpoint := _checkpoint_to_resume(args, stage.name):
        loop.restore(*checkpoint)
        accelerator.print(f"Resuming from step {loop.step}.")
    del checkpoint
    loop.run()

    weights = loop.final_weights()
    if loop.is_sharded or args.compile:
        stage = build()
        stage.begin()
        stage.to(accelerator.device)
    if accelerator.is_main_process:
        stage.load_state_dict(weights, strict=False)
        with torch.no_grad():
            stage.eval().finish(np.random.default_rng([args.seed, 2]))
        repo = args.hub_model_id or args.output_dir.resolve().name
        stage.save(args.output_dir, repo if args.push_to_hub else None)
        print(
            f"Saved {args.output_dir} after {loop.step} steps in {loop.seconds / 60:.1f} minutes."
        )
    accelerator.wait_for_everyone()


def _accelerator(args: argparse.Namespace) -> Accelerator:
    precision = args.mixed_precision
    on_cpu = not torch.accelerator.is_available()
    if precision is None and on_cpu and os.environ.get("ACCELERATE_MIXED_PRECISION", "no") == "no":
        precision = "bf16" if fast_dtype(torch.device("cpu")) else "no"
    elif precision == "bf16" and on_cpu and not fast_dtype(torch.device("cpu")):
        warnings.warn(
            "This processor emulates bf16, very slowly. Use --mixed_precision no.", stacklevel=2
        )
    # Without `cpu`, several processes on a machine with no GPU would each take themselves for the only one.
    return Accelerator(
        mixed_precision=precision,
        cpu=on_cpu,
        kwargs_handlers=[InitProcessGroupKwargs(timeout=PATIENCE)],
    )


def _open_data(args: argparse.Namespace, cache_dir: Path) -> PreparedDataset:
    source = args.train_data_dir or args.dataset_name
    if args.train_data_dir and not Path(source).expanduser().is_dir():
        raise FileNotFoundError(
            f"--train_data_dir {source} is not a folder. For a Hub data set use --dataset_name."
        )
    if source is None:
        source = cache_dir / "corpus"
        print(f"No --train_data_dir: training on a small synthesized corpus in {source}.")
        write_corpus(source, DEMO_HOURS, seed=0, styles="synthesized")
        if args.max_train_steps is None and args.minutes is None:
            args.max_train_steps = DEMO_STEPS
    name = str(Path(source).resolve() if Path(source).exists() else source)
    return open_dataset(
        source, cache_dir / f"data-{hashlib.sha256(name.encode()).hexdigest()[:12]}"
    )


def _open_pipeline(args: argparse.Namespace, stage: type[Stage]) -> MeLoDyPipeline:
    has_earlier = (args.output_dir / INDEX).is_file()
    if not args.preset:
        default = args.output_dir if has_earlier else "melody-mini"
        return MeLoDyPipeline.from_pretrained(args.pretrained_model_name_or_path or default)
    pipe = MeLoDyPipeline.from_preset(args.preset)
    if has_earlier:  # starting one stage afresh must not lose what the others have learned
        earlier = MeLoDyPipeline.from_pretrained(args.output_dir)
        if earlier.config.preset != args.preset:
            raise ValueError(
                f"{args.output_dir} holds a {earlier.config.preset} pipeline. Choose another --output_dir."
            )
        pipe.register_modules(
            **{
                name: part
                for name, part in earlier.components.items()
                if name not in stage.components
            }
        )
    return pipe


def _checkpoint_to_resume(
    args: argparse.Namespace, stage: str
) -> tuple[dict[str, Any], dict[str, torch.Tensor]] | None:
    wanted = args.resume_from_checkpoint
    if wanted is None:
        return None
    if wanted == "latest":  # may be given from the first run on, as a job script would
        return read_checkpoint(newest_first(args.output_dir), stage)
    path = Path(wanted) if Path(wanted).is_dir() else args.output_dir / wanted
    if not path.is_dir() or (checkpoint := read_checkpoint([path], stage)) is None:
        raise FileNotFoundError(
            f'{wanted} is not an intact checkpoint of the {stage} stage. Try "latest".'
        )
    return checkpoint
