"""Load the demo from several clients at once: is every clip the right one, and does the server's
memory grow?

python benchmarks/demo_load.py [--model M] [--clients 8] [--requests 100] [--seconds 2]
"""

import argparse
import re
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import soundfile
import torch
from gradio_client import Client

from melody_hf.cli.loading import load_pipeline

PROMPTS = [
    "jazz piano",
    "techno",
    "harp",
    "reggae",
    "chiptune",
    "string quartet",
    "blues",
    "marimba",
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--model", default="melody-mini")
    parser.add_argument("--clients", type=int, default=8)
    parser.add_argument(
        "--requests", type=int, default=100, help="at least; they come in rounds of one a client"
    )
    parser.add_argument("--seconds", type=float, default=2, help="of each clip")
    args = parser.parse_args()

    pipe = load_pipeline(args.model)
    pipe.set_progress_bar_config(disable=True)
    command = [
        sys.executable,
        "-u",
        "-m",
        "melody_hf",
        "demo",
        "--model",
        args.model,
        "--host",
        "127.0.0.1",
    ]
    with (
        subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server,
        tempfile.TemporaryDirectory() as folder,
    ):
        try:
            url = next(
                found[0] for line in server.stdout if (found := re.search(r"http://\S+", line))
            )
            options = {"verbose": False, "download_files": folder, "analytics_enabled": False}
            clients = [Client(url, **options) for _ in range(args.clients)]

            def ask(seed: int) -> str:
                client, prompt = clients[seed % args.clients], PROMPTS[seed % len(PROMPTS)]
                return client.predict(prompt, args.seconds, seed=seed, api_name="/generate")[0]

            right = done = 0
            print("requests  right  server's memory (MB)")
            with ThreadPoolExecutor(args.clients) as pool:
                while done < args.requests:
                    seeds = range(done, done := done + args.clients)
                    for seed, path in zip(seeds, list(pool.map(ask, seeds)), strict=True):
                        generator = torch.Generator().manual_seed(seed)
                        expected = pipe(
                            PROMPTS[seed % len(PROMPTS)], args.seconds, generator=generator
                        ).audios[0, 0]
                        right += np.allclose(soundfile.read(path)[0], expected, atol=1e-6)
                    print(
                        f"{done:8}  {right:5}  "
                        f"{psutil.Process(server.pid).memory_info().rss / 1e6:.0f}"
                    )
            for client in clients:
                client.close()
        finally:
            server.terminate()
    if right < done:
        sys.exit(f"{done - right} clips differ from what the pipeline makes by itself.")


if __name__ == "__main__":
    main()
