"""What the benchmarks share: their flags, the pipeline, and one line of output for each figure."""

import argparse
import statistics
import timeit
from collections.abc import Callable, Iterable

import torch

from melody_hf import MeLoDyPipeline
from melody_hf.storage.defaults import DEFAULT_MODEL

RATE = 24_000  # every measure reads mono audio at this rate
MONO = {"sample_rate": RATE, "channels": 1}


def make_parser(description: str | None, measures: Iterable[str]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    names = list(measures)
    parser.add_argument("--only", nargs="+", choices=names, default=names, help="default: all")
    parser.add_argument("--model", default=DEFAULT_MODEL, help="default: %(default)s")
    return parser


def load_pipeline(model: str = DEFAULT_MODEL) -> MeLoDyPipeline:
    pipe = MeLoDyPipeline.from_pretrained(model)
    pipe.set_progress_bar_config(disable=True)
    return pipe


def seeded(seed: int) -> torch.Generator:
    return torch.Generator().manual_seed(seed)


def median_time(work: Callable[[], object], repeats: int) -> float:
    """After one run that warms up. `work` must end with a result on the host, to wait for a GPU."""
    times = timeit.repeat(work, setup="gc.enable()", number=1, repeat=1 + repeats)
    return statistics.median(times[1:])


def report(name: str, figure: str) -> None:
    print(f"{name:<62} {figure}", flush=True)
