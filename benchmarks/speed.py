"""Seconds from a prompt to 10 s of samples, beside a peer's architecture with random weights.

    python benchmarks/speed.py [--rows mini stream stable-audio-3 paper] [--model M] [--device D]

Each row runs in a process of its own, so that its peak memory is its own. Run nothing else meanwhile.
"""

import argparse
import json
import platform
import resource
import statistics
import subprocess
import sys
import time
from pathlib import Path

SECONDS = 10


def median_time(work, repeats, device):
    import torch

    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        work()
        if device != "cpu":
            torch.accelerator.synchronize()
        times.append(time.perf_counter() - start)
    return statistics.median(times[1:])  # the first one warms up


def ours(args, preset=None):
    from melody_hf import MeLoDyPipeline

    pipe = MeLoDyPipeline.from_preset(preset) if preset else MeLoDyPipeline.from_pretrained(args.model)
    pipe.set_progress_bar_config(disable=True)
    return pipe.to(args.device)


def mini(args):
    pipe = ours(args)
    times = {}
    for pipe.precision in ("auto", "fp32"):
        times[f"{args.model}, {pipe.precision}"] = median_time(lambda: pipe("jazz piano", SECONDS), 5, args.device)
    return times


def stream(args):
    chunks = ours(args).stream("jazz piano", chunk_seconds=3)
    return {f"{args.model}, stream": median_time(lambda: next(chunks), 10, args.device) * SECONDS / 3}


def paper(args):
    pipe = ours(args, "paper")
    return {
        "paper, untrained, 5 steps": median_time(lambda: pipe("jazz", SECONDS, num_inference_steps=5), 1, args.device)
    }


def stable_audio_3(args):
    """8 steps with no guidance, and the decoder. Its text encoder is left out, in its favour."""
    import torch
    from diffusers import AutoencoderSAME, StableAudio3DiTModel

    from melody_hf.pipeline.settings import fast_dtype

    network = StableAudio3DiTModel(embed_dim=1024, depth=20, num_heads=16, use_differential_attention=False).eval()
    codec = AutoencoderSAME().eval()
    frames = -(-SECONDS * codec.config.sampling_rate // codec.downsampling_ratio)

    @torch.no_grad()
    def generate():
        like = {"device": args.device, "dtype": network.dtype}
        latents, text = torch.randn(1, 256, frames, **like), torch.randn(1, 257, 768, **like)
        for level in torch.linspace(1, 1 / 8, 8, **like):
            latents = latents - network(latents, level[None], text, text[:, 0]).sample / 8
        return codec.decode(latents).sample.float().cpu()

    times = {}
    for dtype in filter(None, (torch.float32, fast_dtype(torch.device(args.device)))):
        for model in (network, codec):
            torch.nn.Module.to(model, args.device, dtype)
        times[f"Stable Audio 3 small, {str(dtype).removeprefix('torch.')}"] = median_time(generate, 3, args.device)
    return times


ROWS = {"mini": mini, "stream": stream, "stable-audio-3": stable_audio_3, "paper": paper}


def processor():
    info = Path("/proc/cpuinfo")
    names = [line for line in info.read_text().splitlines() if "model name" in line] if info.exists() else []
    return f"{len(names)} cores of {names[0].partition(':')[2].strip()}" if names else platform.processor()


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=["mini", "stream", "stable-audio-3"])
    parser.add_argument("--model", default="melody-mini")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--child", choices=ROWS, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.child:
        times = ROWS[args.child](args)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        print(json.dumps([(name, seconds, peak) for name, seconds in times.items()]))
        return
    results = []
    for row in args.rows:
        child = subprocess.run([sys.executable, *sys.argv, f"--child={row}"], check=True, stdout=subprocess.PIPE)
        results += json.loads(child.stdout.splitlines()[-1])
    peer = min((seconds for name, seconds, _ in results if name.startswith("Stable")), default=None)
    print(f"{processor()}, on {args.device}\n")
    print("| Model | Seconds for 10 s | Of real time | Of the peer's best | Peak memory |\n|---|---|---|---|---|")
    for name, seconds, peak in results:
        ratio = f"{peer / seconds:.1f}×" if peer else ""
        print(f"| {name} | {seconds:.2f} | {SECONDS / seconds:.2f}× | {ratio} | {peak / 1e9:.2f} GB |")


if __name__ == "__main__":
    main()
