"""Time every verb and format through Python, the command line and HTTP. Run nothing else meanwhile.

    python benchmarks/performance.py --music /usr/share/games/singularity [--only generate fit]

It prints the table of docs/performance.md, which has the method. It needs Linux, the `test` extra,
and a folder with an hour of Ogg files in stereo at 48 kHz, such as Debian's `singularity-music`.
The model must play scores.
"""

import contextlib
import os
import sys
import tempfile
import warnings
from pathlib import Path

import torch
from harness import load_pipeline, make_parser
from performance_cases import CASES, Case, Inputs
from performance_interfaces import Command, Cost, Http, Interface, Python

INTERFACES = {"Python": Python, "command": Command, "HTTP": Http}
HEADER = """\
| Work | Through | Time | Over its floor | Memory | Ten times as large | Over its floor | Memory |
|---|---|--:|--:|--:|--:|--:|--:|"""
LARGER = 10
NOISE = 1.25  # times move by this much from run to run
LEAST_SECONDS, LEAST_GIGABYTES = 0.01, 0.05  # less is too little to measure growth from


def cells(cost: Cost, floor: float) -> list[str]:
    memory = f"{cost.gigabytes:.2f} GB (+{cost.added:.2f})"
    return [f"{cost.seconds:#.3g} s", f"{cost.seconds / floor:.1f}", memory]


def outgrows(usual: float, large: float, least: float) -> bool:
    return large > NOISE * LARGER * max(usual, least)


def measure(case: Case, inputs: Inputs, interface: Interface) -> list[str]:
    """A row's figures. One that grew faster than its input is in bold, with a "!"."""
    works = [case.work(inputs, size) for size in case.sizes]
    interface.warm_up(works[0])
    costs = [interface.cost(work) for work in works]
    row = []
    for work, cost in zip(works, costs, strict=True):
        row += cells(cost, work.floor + interface.floor(work))
    if len(costs) == 1:
        return [*row, "", "", ""]
    start = interface.floor(works[0])
    if outgrows(*(cost.seconds - start for cost in costs), LEAST_SECONDS):
        row[3] = f"**{row[3]}!**"
    if outgrows(*(cost.added for cost in costs), LEAST_GIGABYTES):
        row[5] = f"**{row[5]}!**"
    return row


def main() -> None:
    parser = make_parser(__doc__, CASES)
    parser.add_argument("--music", type=Path, required=True, help="a folder of Ogg files")
    parser.add_argument("--through", nargs="+", choices=INTERFACES, default=list(INTERFACES))
    args = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)  # notices about the music
    pipe = load_pipeline(args.model)
    processor = f"{len(os.sched_getaffinity(0))} cores, {torch.backends.cpu.get_cpu_capability()}"
    print(f"{args.model}; {processor}; torch {torch.__version__}", file=sys.stderr)
    print(HEADER, flush=True)
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as servers:
        inputs = Inputs(pipe, args.music, Path(folder))
        opened = {name: INTERFACES[name](pipe, args.model, servers) for name in args.through}
        for case in (CASES[name] for name in args.only):
            label = case.label
            for name in filter(opened.get, case.interfaces):
                row = [label, name, *measure(case, inputs, opened[name])]
                print(f"| {' | '.join(row)} |".replace("|  ", "| "), flush=True)
                label = ""


if __name__ == "__main__":
    main()
