"""How many operations does a clip send to a GPU? Counted on the tests' simulated device.

    python benchmarks/operations.py [--only named picked captured] [--model melody-mini]

named: every model on the device. picked: small LMs on the CPU. captured: every model on the device,
with MELODY_CUDA_GRAPHS=1. Views count too, since Python dispatches them. A graph's replay counts as
one operation, and its recording as all that it holds. Each count is of a second call.
"""

import collections
import contextlib
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import torch
from harness import load_pipeline, make_parser, report, seeded

from melody_hf import MeLoDyPipeline
from melody_hf.kernels.placement import place
from melody_hf.models import capture
from melody_hf.models.dpd import sru
from melody_hf.planning.decoding import SentenceDecoder
from melody_hf.sampling import sampler

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests/support"))
import simulated_device
from simulated_device import NAME, operations, waits

PROMPT, SECONDS = "jazz piano", 10


def counted_capture(work: capture.Work, device: torch.device) -> capture.Work:
    def replay() -> None:
        before = operations.copy()
        work()
        operations.subtract(operations - before)
        operations["replay"] += 1

    before = operations.total()
    work()
    operations["recorded"] += operations.total() - before
    return replay


def count(pipe: MeLoDyPipeline, way: str) -> None:
    shares: collections.Counter[str] = collections.Counter()

    def counted(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any, **options: Any) -> Any:
            before = operations.total()
            result = function(*arguments, **options)
            shares[name] += operations.total() - before
            return result

        return call

    if way == "picked":
        place(pipe.components, torch.device(NAME))
    else:
        pipe.to(NAME)
    parts = {
        "planner and arranger": (SentenceDecoder, "chances_after", SentenceDecoder.chances_after),
        "tokens": (sampler, "write_window", sampler.write_window),
        # The device would take the SRU's operator for one operation, so this is its body.
        "SRU": (sru, "sru_states", sru.sru_states._init_fn),
    }
    with contextlib.ExitStack() as stack:
        stack.enter_context(mock.patch.object(capture, "run_and_capture", counted_capture))
        if way == "captured":
            stack.enter_context(mock.patch.dict(os.environ, {capture.SWITCH: "1"}))
        for name, (owner, attribute, function) in parts.items():
            stack.enter_context(mock.patch.object(owner, attribute, counted(name, function)))
        for _ in range(2):  # the SRU's graphs are kept from call to call
            for tally in (shares, operations, waits):
                tally.clear()
            pipe(PROMPT, SECONDS, generator=seeded(0))
    for name in parts:
        report(f"{way}: {name}", f"{shares[name]:,}")
    report(f"{way}: all else", f"{operations.total() - shares.total():,}")
    report(f"{way}: in all", f"{operations.total():,}")
    report(f"{way}: times that the host waits for the device", f"{len(waits):,}")


def main() -> None:
    args = make_parser(__doc__, ("named", "picked", "captured")).parse_args()
    pipe = load_pipeline(args.model)
    os.environ.pop(capture.SWITCH, None)
    simulated_device.install()
    for way in args.only:
        count(pipe, way)


if __name__ == "__main__":
    main()
