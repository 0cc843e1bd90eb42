"""Load the demo from several clients at once: is every take right, and do memory and disk grow?

python benchmarks/demo_load.py [--model M] [--clients 8] [--takes 200] [--seconds 2] [--disk MB]
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import torch

from melody_hf.cli.loading import load_pipeline

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
from visitor import Visitor

PROMPTS = ["jazz piano", "techno", "harp", "reggae", "chiptune", "strings", "blues", "marimba"]
SERVER = """
import sys
from melody_hf.cli import main
from melody_hf.demo import limits
limits.DISK_MEGABYTES = float(sys.argv[1])
main(["demo", "--model", sys.argv[2], "--host", "127.0.0.1"])
"""


def load(args: argparse.Namespace, url: str, server: psutil.Process, folder: Path) -> int:
    """Returns how many takes differ from what the pipeline makes by itself."""
    pipe = load_pipeline(args.model)
    pipe.set_progress_bar_config(disable=True)
    visitors = [Visitor(url) for _ in range(args.clients)]

    def ask(seed: int) -> np.ndarray:
        visitor, prompt = visitors[seed % args.clients], PROMPTS[seed % len(PROMPTS)]
        return visitor.samples(visitor.make(prompt=prompt, seconds=args.seconds, seed=seed))

    right = done = 0
    print("takes  right  server's memory (MB)  disk (MB)")
    with ThreadPoolExecutor(args.clients) as pool:
        while done < args.takes:
            seeds = range(done, done := done + args.clients)
            for seed, samples in zip(seeds, list(pool.map(ask, seeds)), strict=True):
                options = {"sample_rate": 48000, "channels": 2}
                options["generator"] = torch.Generator().manual_seed(seed)
                expected = pipe(PROMPTS[seed % len(PROMPTS)], args.seconds, **options)
                right += np.allclose(samples, expected.audios[0], atol=2**-15)
            disk = sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())
            print(f"{done:5}  {right:5}  {server.memory_info().rss / 1e6:20.0f}  {disk / 1e6:9.1f}")
    return done - right


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--model", default="melody-small")
    parser.add_argument("--clients", type=int, default=8)
    parser.add_argument("--takes", type=int, default=200, help="in rounds of one a client")
    parser.add_argument("--seconds", type=float, default=2, help="of each take")
    parser.add_argument("--disk", default="30", help="a cap in MB, low enough to be reached")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-u", "-c", SERVER, args.disk, args.model]
        options = {"env": os.environ | {"GRADIO_TEMP_DIR": folder}, "stdout": subprocess.PIPE}
        with psutil.Popen(command, text=True, **options) as server:
            try:
                found = (re.search(r"http://\S+", line) for line in server.stdout)
                wrong = load(args, next(filter(None, found))[0], server, Path(folder))
            finally:
                server.terminate()
                server.communicate()
    if wrong:
        sys.exit(f"{wrong} takes differ from what the pipeline makes by itself.")


if __name__ == "__main__":
    main()
