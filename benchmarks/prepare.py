"""Time `melody-hf prepare` on a folder of recordings, and on ten times as much.

    python benchmarks/prepare.py /usr/share/games/wesnoth/1.16/data/core/music

Each run is a fresh process on one thread, start-up included. The larger set is made of links to the
same files, each of which is decoded anew. It needs 173 MB of temporary space for each hour
prepared.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from melody_hf.data import PreparedDataset

# The child reports for itself: on Linux, a child's ru_maxrss starts at its parent's.
CHILD = """
import re, sys
from melody_hf.cli import main
assert main(["prepare", *sys.argv[1:]]) == 0
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def measure(folder: Path, copies: int) -> str:
    with tempfile.TemporaryDirectory() as scratch:
        source, output = Path(scratch, "source"), Path(scratch, "prepared")
        for copy in range(copies):
            for file in filter(Path.is_file, folder.rglob("*")):
                link = source / str(copy) / file.relative_to(folder)
                link.parent.mkdir(parents=True, exist_ok=True)
                link.symlink_to(file.resolve())
        command = [sys.executable, "-c", CHILD, str(source), "-o", str(output)]
        began = time.perf_counter()
        run = subprocess.run(
            command, env=os.environ | {"OMP_NUM_THREADS": "1"}, stdout=subprocess.PIPE, check=True
        )
        elapsed = time.perf_counter() - began
        seconds = PreparedDataset(output).lengths.sum() / PreparedDataset.sample_rate
    megabytes = int(run.stdout.split()[-1]) * 1024 / 1e6
    speed = f"{elapsed:.1f} s | {seconds / elapsed:.0f}×"
    return f"| {copies}× | {seconds / 3600:.1f} h | {speed} | {megabytes:.0f} MB |"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--copies", type=int, nargs="+", default=[1, 10])
    args = parser.parse_args()
    print("| Data | Audio | Time | Of real time | Peak memory |\n|---|---|---|---|---|")
    for copies in args.copies:
        print(measure(args.folder, copies), flush=True)


if __name__ == "__main__":
    main()
