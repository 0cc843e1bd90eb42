"""Every stage in turn, within a time limit: `melody-hf train`."""

import argparse
import json
import shutil
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from melody_hf.files import locked, replacing
from melody_hf.notices import collected
from melody_hf.pipeline.melody import MeLoDyPipeline
from melody_hf.storage.defaults import DEFAULT_MODEL, FIRST_MODEL, SHIPPED_MODELS
from melody_hf.storage.layout import LOCK, has_pipeline, read_index, read_json, stored_components
from melody_hf.storage.previous import advice_on_previous, copy_pipeline, keep_pipeline
from melody_hf.storage.saving import check_destination
from melody_hf.training.arguments import build_parser
from melody_hf.training.checkpoints import checkpoints_of, newest_first, remove_checkpoint
from melody_hf.training.public_parts import adopt_parts, needs_stereo
from melody_hf.training.run import open_data, train
from melody_hf.training.stage import NothingToLearnError, Stage
from melody_hf.training.stages.arranger import ArrangerStage
from melody_hf.training.stages.dpd import DiffusionStage
from melody_hf.training.stages.lm import LanguageModelStage
from melody_hf.training.stages.mulan import MuLanStage
from melody_hf.training.stages.planner import PlannerStage
from melody_hf.training.stages.semantic import SemanticStage
from melody_hf.training.stages.vae import AutoencoderStage
from melody_hf.training.stages.widener import WidenerStage

SHARES = {
    AutoencoderStage: 0.18,
    SemanticStage: 0.04,
    MuLanStage: 0.06,
    LanguageModelStage: 0.24,
    DiffusionStage: 0.43,
    PlannerStage: 0.02,
    ArrangerStage: 0.02,
    WidenerStage: 0.01,
}
# An optional component comes with an LM that has this field of its config.
NEEDS = {PlannerStage: "plan_tracks", WidenerStage: "plan_tracks", ArrangerStage: "note_tracks"}
WRITERS = {"planner", "arranger"}  # a new MuLan would outdate these, and they may not be trained
STEPPING = 0.8  # of a stage's time; the rest is for its caches, codebooks and saving
PROGRESS, PROGRESS_VERSION = "stages-done.json", 2  # version 1 lacks "data" and "start"
WORK = ".unfinished"  # the pipeline and its checkpoints, until every stage is done


def train_all(
    source: str,
    output: Path,
    minutes: float,
    start: Sequence[str],
    flags: Sequence[str] = (),
    vae: str | None = None,
    clap: str | None = None,
) -> None:
    """`start` are the flags that name the first pipeline. After an interruption, it goes on.

    The pipeline in `output` is replaced only at the end, so it plays all along.
    """
    deadline = time.monotonic() + 60 * minutes
    check_destination(output)
    output.mkdir(parents=True, exist_ok=True)
    data_flag = "--train_data_dir" if Path(source).expanduser().is_dir() else "--dataset_name"
    shared = [f"--output_dir={output / WORK}", f"--cache_dir={output / 'cache'}"]
    refusal = f"Another run is training in {output}. Wait for it, or choose another folder."
    with locked(output / ".train.lock", refusal):
        first = build_parser(AutoencoderStage).parse_args(
            [f"{data_flag}={source}", *shared, *start]
        )
        _check_preset(output, first.preset)
        data = open_data(first, first.cache_dir, stereo=_needs_stereo(first, vae, clap))
        shared.append(f"--train_data_dir={data.folder}")
        named = {AutoencoderStage: ("vae", vae), MuLanStage: ("clap", clap)}
        parts = {stage: f"--{flag}={name}" for stage, (flag, name) in named.items() if name}
        plan = {"data": data.fingerprint, "start": [*start, *parts.values()]}
        done = _resume(output, plan)
        remaining = {stage: share for stage, share in SHARES.items() if stage.name not in done}
        deadline -= 60 * minutes * (1 - sum(remaining.values()))
        for stage in list(remaining):
            share = STEPPING * remaining[stage] / sum(remaining.values())
            seconds = max(1, share * (deadline - time.monotonic()))
            own = [f"--minutes={seconds / 60}", "--resume_from_checkpoint=latest"]
            own += [] if done and has_pipeline(output / WORK) else start
            own += [parts[stage]] if stage in parts else []
            _train_stage(stage, [*shared, *own, *flags], output)
            done.append(stage.name)
            del remaining[stage]
            _note_progress(output, plan, done)
            _remove_checkpoints(output, stage)
        with locked(output / LOCK):
            if "backup" not in done:  # a second time, it might keep our result as the previous one
                keep_pipeline(output)
                _note_progress(output, plan, [*done, "backup"])
            copy_pipeline(output / WORK, output, name=output.resolve().name)
        (output / PROGRESS).unlink()
        shutil.rmtree(output / WORK)
    print(f"Saved {output}.{advice_on_previous(output)}")


def default_start(output: Path) -> str:
    """An unfinished run goes on from the shipped model that it began with."""
    try:
        began = json.loads((output / PROGRESS).read_text()).get("start")
    except (OSError, ValueError, AttributeError):  # `train_all` says what is wrong with it
        return DEFAULT_MODEL
    if began is None:
        return FIRST_MODEL
    named = (name for name in SHIPPED_MODELS if f"--pretrained_model_name_or_path={name}" in began)
    return next(named, DEFAULT_MODEL)


def _needs_stereo(args: argparse.Namespace, vae: str | None, clap: str | None) -> bool:
    """It loads both parts, so that a wrong one is refused before any work."""
    start = args.pretrained_model_name_or_path
    # Every preset's own codec is mono at 24 kHz.
    pipe = MeLoDyPipeline.from_pretrained(start) if start else MeLoDyPipeline.from_preset("tiny")
    with collected():  # their stages will warn
        adopt_parts(pipe, vae, clap)
    return needs_stereo(pipe)


def _train_stage(stage: type[Stage], flags: list[str], output: Path) -> None:
    if stage in NEEDS and not read_json(output / WORK / "lm/config.json").get(NEEDS[stage]):
        return
    args = build_parser(stage).parse_args(flags)
    trains_mulan = stage is MuLanStage and not args.clap
    if trains_mulan and WRITERS & {*stored_components(read_index(output / WORK))}:
        args.text_only = True
    args.logs = output / "logs"
    try:
        train(stage, args, is_final=False)
    except NothingToLearnError as reason:
        print(f"{stage.name}: left as it was. {reason}")
    except FloatingPointError as error:
        _remove_checkpoints(output, stage)  # going on from them would fail again
        raise FloatingPointError(
            f"The {stage.name} stage failed, and no model in {output} was replaced. Run the "
            f"command again with another --seed, or train it with examples/train_{stage.name}.py. "
            f"({error})"
        ) from error


def _check_preset(output: Path, preset: str | None) -> None:
    held = read_index(output).get("preset") if has_pipeline(output) else None
    if preset and held not in (None, preset):
        raise ValueError(f"{output} holds a {held} pipeline. Choose another folder.")


def _resume(output: Path, plan: dict[str, Any]) -> list[str]:
    """The stages that an interrupted run has done, if it was this same run."""
    path = output / PROGRESS
    if not path.is_file():
        shutil.rmtree(output / WORK, ignore_errors=True)
        _note_progress(output, plan, [])
        return []
    fix = f"Run that command again, choose another folder, or delete {path} to start afresh."
    try:
        progress = json.loads(path.read_text())
        version, done = int(progress["format_version"]), list(progress["done"])
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged. Delete it to start afresh.") from error
    if version > PROGRESS_VERSION:
        raise ValueError(f"{path} has format version {version}. Upgrade melody_hf.")
    if version == 1:  # that version worked in `output` itself
        copy_pipeline(output, output / WORK)
        for stage in SHARES:
            for checkpoint in checkpoints_of(output, stage.name):
                checkpoint.rename(output / WORK / checkpoint.name)
        _note_progress(output, plan, done)
    elif not done and not newest_first(output / WORK):  # it failed before it had learned anything
        _note_progress(output, plan, done)
    elif progress.get("data") != plan["data"]:
        raise ValueError(f"{output} holds an unfinished run on other music. {fix}")
    elif progress.get("start") != plan["start"]:
        began = " ".join(progress.get("start", ())).partition("=")[2]
        raise ValueError(f"{output} holds an unfinished run from another start ({began}). {fix}")
    return done


def _note_progress(output: Path, plan: dict[str, Any], done: list[str]) -> None:
    with replacing(output / PROGRESS) as draft:
        draft.write_text(json.dumps({"format_version": PROGRESS_VERSION, "done": done, **plan}))


def _remove_checkpoints(output: Path, stage: type[Stage]) -> None:
    for checkpoint in checkpoints_of(output / WORK, stage.name):
        remove_checkpoint(checkpoint)
