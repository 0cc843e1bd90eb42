"""From flags to a saved pipeline: what each `examples/train_*.py` calls."""

import argparse
import contextlib
import copy
import hashlib
import math
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from accelerate import Accelerator, InitProcessGroupKwargs

from melody_hf.corpus import write_corpus
from melody_hf.corpus.claim import METADATA
from melody_hf.data import PreparedDataset, open_dataset
from melody_hf.data.processes import PATIENCE
from melody_hf.data.reading import is_address
from melody_hf.files import locked
from melody_hf.kernels.precision import fast_dtype
from melody_hf.pipeline.melody import MeLoDyPipeline
from melody_hf.storage.defaults import DEFAULT_MODEL, MODEL_OF_PRESET
from melody_hf.storage.layout import has_pipeline
from melody_hf.training import public_parts
from melody_hf.training.arguments import build_parser, chosen_recipe
from melody_hf.training.cache import FeatureCache
from melody_hf.training.checkpoints import Checkpoint, newest_first, read_checkpoint
from melody_hf.training.loop import Loop
from melody_hf.training.output import OutputFolder, adopt_other_components
from melody_hf.training.stage import Stage

WORST_RISE = 2.0  # a run whose loss ends this many times higher than it began has failed
DEMO_HOURS, DEMO_STEPS = 0.1, 50


def main(stage: type[Stage], argv: Sequence[str] | None = None) -> None:
    """Train `stage` as the command line says. Bad input ends with a message and no traceback."""
    try:
        train(stage, build_parser(stage).parse_args(argv))
    except (ValueError, OSError, FloatingPointError) as error:
        sys.exit(f"error: {error}")


def train(stage_class: type[Stage], args: argparse.Namespace, is_final: bool = True) -> None:
    """A run that is not final is one stage of several, whose result is not for use yet."""
    source = args.train_data_dir
    if source and not (is_address(source) or Path(source).expanduser().is_dir()):
        raise FileNotFoundError(
            f"--train_data_dir {source} is not a folder. For a Hub data set use --dataset_name."
        )
    accelerator = _accelerator(args)
    output = OutputFolder(args.output_dir, keeps_previous=is_final)
    with contextlib.ExitStack() as stack:
        if accelerator.is_main_process:
            refusal = (
                f"Another run is training the {stage_class.name} stage in {output.path}. "
                "Wait for it, or choose another --output_dir."
            )
            stack.enter_context(locked(output.path / f".{stage_class.name}.lock", refusal))
        torch.manual_seed(args.seed)
        pipe = _open_pipeline(args, stage_class)
        replaced = public_parts.adopt_parts(pipe, args.vae, args.clap)
        frozen = public_parts.frozen_stage(stage_class, pipe, args)
        cache = _open_cache(stage_class, pipe, args)
        if frozen:
            recipe = chosen_recipe(stage_class, pipe.config.preset, args)
            stage = frozen(pipe, cache.data, recipe, cache).to(accelerator.device)
            length = "without a step, since the part is frozen."
        else:
            loop, stage = _trained(stage_class, cache, accelerator, args)
            length = f"after {loop.step} steps in {loop.seconds / 60:.1f} minutes."
        if accelerator.is_main_process:
            with torch.no_grad():
                stage.eval().finish(np.random.default_rng([args.seed, 2]))
            repo = args.hub_model_id or output.path.resolve().name
            advice = output.save(stage, repo if args.push_to_hub else None, replaced)
            saved = f"Saved {output.path} {length}{advice}"
            print(saved if is_final else f"{stage.name}: done {length}")
    accelerator.wait_for_everyone()


def _open_cache(stage: type[Stage], pipe: MeLoDyPipeline, args: argparse.Namespace) -> FeatureCache:
    cache_dir, stereo = args.cache_dir or args.output_dir / "cache", public_parts.needs_stereo(pipe)
    data = open_data(args, cache_dir, stage.needs_audio, stereo)
    cache = FeatureCache(cache_dir, pipe, data)
    if "vae" in (*stage.sources, *stage.components):
        public_parts.fit_codec(cache)
    return cache


def _trained(
    stage_class: type[Stage],
    cache: FeatureCache,
    accelerator: Accelerator,
    args: argparse.Namespace,
) -> tuple[Loop, Stage]:
    """Run the loop. On the main process, the stage that is returned holds the whole weights."""
    pipe, data = cache.pipe, cache.data
    pipe.set_progress_bar_config(disable=True)
    recipe = chosen_recipe(stage_class, pipe.config.preset, args)
    # A compiled or sharded model cannot be saved, so its weights go to an untouched copy.
    may_shard = accelerator.num_processes > 1 or accelerator.distributed_type == "FSDP"
    needs_copy = accelerator.is_main_process and (args.compile or may_shard)
    untouched, random_state = copy.deepcopy(pipe) if needs_copy else None, torch.get_rng_state()

    stage = stage_class(pipe, data, recipe, cache)
    if untrained := [name for name, weights in stage.provenance().items() if weights is None]:
        message = f"Untrained, so the result will not be music: {', '.join(untrained)}."
        warnings.warn(message, stacklevel=2)
    if args.gradient_checkpointing:
        stage.enable_gradient_checkpointing()
    if args.compile:
        torch._dynamo.config.recompile_limit = 64  # one graph for each width and length of window
        stage.compile_parts()
    loop = Loop(stage, accelerator, args)
    loop.identity = {
        "data": data.fingerprint,
        "optimizer": recipe.optimizer,
        "models": stage.identity(),
    }
    first_loss = loop.probe()
    if checkpoint := _checkpoint_to_resume(args, stage.name):
        loop.restore(*checkpoint)
        accelerator.print(f"Resuming from step {loop.step}.")
    del checkpoint
    loop.run()
    loop.adopt_average()
    _check_no_worse(first_loss, loop.probe(), args.output_dir)

    if loop.is_sharded or args.compile:
        weights = loop.final_weights()
        if untouched is not None:
            torch.set_rng_state(random_state)
            cache = FeatureCache(cache.folder, untouched, data, is_complete=True)
            stage = stage_class(untouched, data, recipe, cache)
            stage.begin()
            stage.load_state_dict(weights, strict=False)
            stage.to(accelerator.device)
    return loop, stage


def _check_no_worse(first: float, last: float, folder: Path) -> None:
    if math.isfinite(first) and not last <= WORST_RISE * abs(first) + 0.01:
        raise FloatingPointError(
            f"Training made the model far worse: its loss went from {first:.3g} to {last:.3g}. "
            f"No model in {folder} was replaced. Start again with a lower --learning_rate."
        )


def _accelerator(args: argparse.Namespace) -> Accelerator:
    precision = args.mixed_precision
    on_cpu = not torch.accelerator.is_available()
    if precision is None and on_cpu and os.environ.get("ACCELERATE_MIXED_PRECISION", "no") == "no":
        precision = "bf16" if fast_dtype(torch.device("cpu")) else "no"
    elif precision == "bf16" and on_cpu and not fast_dtype(torch.device("cpu")):
        warnings.warn(
            "This processor emulates bf16, very slowly. Use --mixed_precision no.", stacklevel=2
        )
    # Without `cpu`, several processes on a machine with no GPU would each take themselves for the
    # only one.
    return Accelerator(
        mixed_precision=precision,
        cpu=on_cpu,
        kwargs_handlers=[InitProcessGroupKwargs(timeout=PATIENCE)],
    )


def open_data(
    args: argparse.Namespace, cache_dir: Path, needs_audio: bool = True, stereo: bool = False
) -> PreparedDataset:
    source = args.train_data_dir or args.dataset_name
    if source is None:
        source = cache_dir / "corpus"
        print(f"No --train_data_dir: training on a small synthesized corpus in {source}.")
        cache_dir.mkdir(parents=True, exist_ok=True)
        with locked(cache_dir / ".corpus.lock"):
            if not (source / METADATA).is_file():  # a finished one is what checkpoints resume on
                write_corpus(source, DEMO_HOURS, styles="synthesized", stereo=int(stereo))
        if args.max_train_steps is None and args.minutes is None:
            args.max_train_steps = DEMO_STEPS
    name = str(Path(source).resolve() if Path(source).exists() else source)
    digest = hashlib.sha256(name.encode()).hexdigest()[:12]
    kind = "scores" if not needs_audio else "stereo" if stereo else "data"
    return open_dataset(source, cache_dir / f"{kind}-{digest}", needs_audio, stereo, together=True)


def _open_pipeline(args: argparse.Namespace, stage: type[Stage]) -> MeLoDyPipeline:
    has_earlier = has_pipeline(args.output_dir)
    if not args.preset:
        named = args.pretrained_model_name_or_path or (has_earlier and args.output_dir)
        return MeLoDyPipeline.from_pretrained(named or _default_start(args, stage.name))
    pipe = MeLoDyPipeline.from_preset(args.preset)
    if has_earlier:  # starting one stage afresh must not lose what the others have learned
        earlier = MeLoDyPipeline.from_pretrained(args.output_dir)
        if earlier.config.preset != args.preset:
            raise ValueError(
                f"{args.output_dir} holds a {earlier.config.preset} pipeline. Choose another "
                "--output_dir."
            )
        # A public part has no scratch to start from, and the folder may hold that very one.
        is_public = args.clap or (args.vae and "vae" in stage.components)
        adopt_other_components(pipe, earlier, () if is_public else stage.components)
        if public_parts.has_public_parts(pipe):  # the preset's shapes are those of its own parts
            public_parts.start_afresh(pipe, stage.components)
    return pipe


def _default_start(args: argparse.Namespace, stage: str) -> str:
    """A checkpoint goes on from its own shipped model. The first release's name no preset."""
    if checkpoint := _checkpoint_to_resume(args, stage):
        return MODEL_OF_PRESET.get(checkpoint[0].get("preset", "mini"), DEFAULT_MODEL)
    return DEFAULT_MODEL


def _checkpoint_to_resume(args: argparse.Namespace, stage: str) -> Checkpoint | None:
    wanted = args.resume_from_checkpoint
    if wanted is None:
        return None
    if wanted == "latest":  # may be given from the first run on, as a job script would
        return read_checkpoint(newest_first(args.output_dir), stage)
    path = Path(wanted).expanduser()
    path = path if path.is_dir() else args.output_dir / wanted
    if not path.is_dir() or (checkpoint := read_checkpoint([path], stage)) is None:
        raise FileNotFoundError(
            f'{wanted} is not an intact checkpoint of the {stage} stage. Try "latest".'
        )
    return checkpoint
