"""The flags of every training script: diffusers' usual ones, and the stage's own options."""

import argparse
import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from melody_hf.files import user_path
from melody_hf.presets import PRESETS, USUAL_RECIPES
from melody_hf.storage.defaults import DEFAULT_MODEL
from melody_hf.training.stage import Recipe, Stage

RECIPE_FLAGS = {
    "example_seconds": "seconds",
    "optimizer": "optimizer",
    "lr_warmup_steps": "warmup_steps",
    "weight_decay": "weight_decay",
    "ema_decay": "ema_decay",
}
# The flags that name a public part: the stages that take each, and its help.
PART_FLAGS = {
    "vae": (("vae", "dpd"), "a stock AutoencoderOobleck, DacModel or EncodecModel"),
    "clap": (("mulan",), "a ClapModel, to stand in for MuLan"),
}


def _at_least(kind: type, low: float) -> Callable[[str], Any]:
    def number(text: str) -> Any:
        if not low <= (value := kind(text)) < math.inf:
            raise argparse.ArgumentTypeError(f"must be at least {low:g}, not {text}")
        return value

    return number


def build_parser(stage: type[Stage]) -> argparse.ArgumentParser:
    count, natural = _at_least(int, 1), _at_least(int, 0)
    positive, size = _at_least(float, 1e-9), _at_least(float, 0)
    parser = argparse.ArgumentParser(
        description=f"Train the {stage.name} stage. Unset flags follow the preset's recipe."
    )
    add = parser.add_argument
    source = parser.add_mutually_exclusive_group().add_argument
    source(
        "--train_data_dir",
        help="a folder of music, raw or prepared, or a prepared one's address; without data, a "
        "small corpus is synthesized",
    )
    source("--dataset_name", help="a Hub data set's id, or Parquet files")
    start = parser.add_mutually_exclusive_group().add_argument
    start(
        "--pretrained_model_name_or_path",
        help=f"the pipeline to start from; default: --output_dir's, else {DEFAULT_MODEL}",
    )
    start(
        "--preset",
        choices=tuple(PRESETS),
        help="start from scratch at this size; --output_dir keeps its other components",
    )
    parser.set_defaults(**dict.fromkeys(PART_FLAGS))
    for name, (stages, part) in PART_FLAGS.items():
        if stage.name in stages:
            add(f"--{name}", help=f"{part}, by folder or Hub id; it stays frozen")
    add(
        "--output_dir",
        type=user_path,
        default=Path("runs") / stage.name,
        help="default: %(default)s",
    )
    add(
        "--cache_dir",
        type=user_path,
        help="for prepared audio, tokens and latents; default: cache in --output_dir",
    )
    add("--max_train_steps", type=natural)
    add(
        "--minutes",
        type=positive,
        help="stop after this much training time, counted across resumes",
    )
    add("--train_batch_size", type=count, help="for each process")
    add("--gradient_accumulation_steps", type=count, default=1)
    add("--example_seconds", type=positive)
    add("--optimizer", choices=("adamw", "muon"))
    add(
        "--learning_rate",
        type=positive,
        help="default: the recipe's, or a fifth of it for trained weights",
    )
    add(
        "--lr_scheduler",
        choices=("constant", "linear"),
        help="default: linear with --minutes, else constant",
    )
    add("--lr_warmup_steps", type=natural)
    add("--weight_decay", type=size)
    add("--max_grad_norm", type=positive, default=1.0)
    add("--ema_decay", type=size, help="save a moving average of the weights; 0 for none")
    add(
        "--mixed_precision",
        choices=("no", "fp16", "bf16"),
        help="default: accelerate's, or bf16 on a CPU that has it",
    )
    add("--gradient_checkpointing", action="store_true")
    add("--compile", action="store_true", help="use torch.compile, which needs a C++ compiler")
    add("--dataloader_num_workers", type=natural, default=0)
    add("--seed", type=natural, default=0)
    add("--checkpointing_steps", type=count, help="besides one every five minutes")
    add("--checkpoints_total_limit", type=count, default=2)
    add("--resume_from_checkpoint", help='a checkpoint folder, or "latest"')
    add("--validation_steps", type=count, default=500)
    add("--push_to_hub", action="store_true")
    add("--hub_model_id", help="default: the name of --output_dir")
    options = parser.add_argument_group("this stage", stage.__doc__)
    published = ", ".join(f"{name}={value}" for name, value in stage.published.items())
    options.add_argument(
        "--as_published",
        action="store_true",
        help=f"train as the paper does: {published or 'it already does'}",
    )
    for name, default in stage.option_defaults.items():
        if isinstance(default, bool):
            options.add_argument(f"--{name}", action=argparse.BooleanOptionalAction)
        else:
            kind = str if isinstance(default, str) else _at_least(type(default), 0)
            options.add_argument(f"--{name}", type=kind)
    return parser


def chosen_recipe(stage: type[Stage], preset: str, args: argparse.Namespace) -> Recipe:
    recipe = stage.recipes.get(preset) or stage.recipes[USUAL_RECIPES[preset]]
    given = {name: value for name, value in vars(args).items() if value is not None}
    options = recipe.options | (stage.published if given.get("as_published") else {})
    options |= {name: given[name] for name in stage.option_defaults if name in given}
    fields = {field: given[flag] for flag, field in RECIPE_FLAGS.items() if flag in given}
    return replace(recipe, options=options, **fields)
