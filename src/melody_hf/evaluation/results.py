"""The stored form of an experiment's results, and their table."""

import importlib.metadata
import json
import platform
from pathlib import Path
from typing import Any

import torch

from melody_hf import __version__
from melody_hf.evaluation.intervals import Estimate
from melody_hf.files import replacing
from melody_hf.pipeline.melody import MeLoDyPipeline
from melody_hf.training.cache import weights_id

FORMAT_VERSION = 1
LIBRARIES = ("torch", "diffusers", "transformers", "numpy", "scipy", "soxr")
TITLES = {  # in the order of the table, each with its decimals
    "fad": ("FAD, {embedder} ↓", 2),
    "mcc": ("MuLan cycle consistency ↑", 3),
    "instruments_top1": ("Instruments, top-1 by {embedder} ↑", 2),
    "instruments_top3": ("Instruments, top-3 by {embedder} ↑", 2),
    "genres_top1": ("Genres, top-1 by {embedder} ↑", 2),
    "genres_top3": ("Genres, top-3 by {embedder} ↑", 2),
    "genres_pulse": ("Pulse, genres", 2),
    "instruments_in_key": ("In key, instruments", 2),
    "pulse": ("Pulse", 2),
    "in_key": ("In key", 2),
    "diversity": ("Diversity within a prompt, {embedder}", 3),
    "nearest_training": ("Correlation with the nearest training clip", 2),
    "codec_error": ("Codec's log-mel error ↓", 3),
    "speed": ("Seconds of audio a second ↑", 2),
    "lm_evaluations": ("LM evaluations a clip", 0),
    "dpd_evaluations": ("DPD evaluations a clip", 0),
    "parameters": ("Parameters", 0),
    "steps": ("Training steps", 0),
    "velocity_mse": ("Velocity MSE ↓", 3),
    "si_snri": ("SI-SNRi, dB ↑", 2),
    "sampling_velocity_mse": ("Velocity MSE, angles of sampling ↓", 3),
}

Results = dict[str, Any]


def provenance(pipe: MeLoDyPipeline) -> dict[str, Any]:
    """The weights, libraries and machine behind a result."""
    models = {
        name: part for name, part in pipe.components.items() if isinstance(part, torch.nn.Module)
    }
    device = pipe.device
    return {
        "model": pipe.name or f"untrained {pipe.config.preset}",
        "weights": {name: weights_id(model) for name, model in models.items()},
        "versions": {"melody_hf": __version__, "python": platform.python_version()}
        | {name: importlib.metadata.version(name) for name in LIBRARIES},
        "device": torch.cuda.get_device_name(device) if device.type == "cuda" else device.type,
        "processor": f"{platform.machine()} {torch.backends.cpu.get_cpu_capability()}",
        "threads": torch.get_num_threads(),
    }


def stored(figures: dict[str, Estimate]) -> dict[str, dict[str, Any]]:
    return {
        name: {"value": f.value, "interval": f.interval, "count": f.count}
        for name, f in figures.items()
    }


def write_results(path: Path, results: Results) -> None:
    with replacing(path) as draft:
        stored = {"format_version": FORMAT_VERSION, **results}
        content = json.dumps(stored, indent=1, allow_nan=False)
        draft.write_text(content + "\n", encoding="utf-8")


def table(results: Results) -> list[list[str]]:
    """A header of systems, then a row for each figure that any of them has."""
    systems, embedder = results["systems"], results.get("embedder", {}).get("name")
    rows = [["", *(system["name"] for system in systems)]]
    for name, (title, decimals) in TITLES.items():
        cells = [_cell(system["figures"].get(name), decimals) for system in systems]
        if any(cells):
            rows.append([title.format(embedder=embedder), *cells])
    return rows


def _cell(figure: dict[str, Any] | None, decimals: int) -> str:
    if figure is None:
        return ""
    numbers = (figure["value"], *(figure["interval"] or ()))
    value, *ends = (f"{number:z,.{decimals}f}" for number in numbers)
    return f"{value} [{', '.join(ends)}]" if ends and ends != [value, value] else value
