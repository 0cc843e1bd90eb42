"""Time from a prompt to samples, beside two peers' architectures and the machine's limits.

    python benchmarks/speed.py [--rows ROW ...] [--model M] [--device D]

Each row runs in a process of its own, so that its peak memory is its own. Run nothing else
meanwhile. On two cores the rows `paper` and `musicgen` take a quarter of an hour, and the others
together five minutes.
"""

import argparse
import contextlib
import json
import os
import platform
import resource
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest import mock

import peers
import torch
from timing import limits, median_time, stopwatches, timed, to_int8
from torch.utils.flop_counter import FlopCounterMode

from melody_hf import MeLoDyPipeline
from melody_hf.audio.rates import TOKEN_RATE
from melody_hf.kernels.lm_runtime import EIGHT_BITS_FROM
from melody_hf.kernels.precision import fast_dtype
from melody_hf.sampling import sampler

SECONDS, PROMPT = 10, "jazz piano"
IMPORTS = "from diffusers import DiffusionPipeline; from transformers import BertModel"
RELEASE = "9a03dde"
RELEASED_CLIP = f"""
import statistics, timeit
from melody_hf import MeLoDyPipeline
pipe = MeLoDyPipeline.from_pretrained("melody-mini")
times = timeit.repeat(lambda: pipe({PROMPT!r}, {SECONDS}), number=1, repeat=10)
print(statistics.median(times[1:]))
"""


def ours(args, preset=None):
    pipe = (
        MeLoDyPipeline.from_preset(preset) if preset else MeLoDyPipeline.from_pretrained(args.model)
    )
    pipe.set_progress_bar_config(disable=True)
    return pipe.to(args.device)


def peak_memory():
    return (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        * (1 if sys.platform == "darwin" else 1024)
        / 1e9
    )


@torch.no_grad()
def work_of(pipe, evaluations):
    """For 10 s: the GB of weights that the LM reads, and the GFLOP of DPD and the decoder."""
    config, device, tokens = pipe.dpd.config, pipe.device, SECONDS * TOKEN_RATE
    latents = torch.zeros(
        1, config.latent_channels, tokens * config.frames_per_token, device=device
    )
    condition = pipe.dpd.condition(torch.zeros(1, tokens, dtype=torch.long, device=device))
    with FlopCounterMode(display=False) as dpd:
        pipe.dpd(latents, latents[:, 0], condition)
    with FlopCounterMode(display=False) as decoder:
        pipe.vae.decoder(latents[..., ::SECONDS])
    weights = sum(parameter.numel() for parameter in pipe.lm.llama.layers.parameters())
    amounts = (
        tokens * weights,
        evaluations * dpd.get_total_flops(),
        SECONDS * decoder.get_total_flops(),
    )
    return dict(zip(("LM", "DPD", "decoder"), (amount / 1e9 for amount in amounts), strict=True))


def staged(pipe, name, args, repeats, work, **options):
    """The whole time, and each stage's mean time and rate."""
    pipe(PROMPT, SECONDS if repeats > 1 else 1, **options | {"num_inference_steps": 1})
    stages = {
        "LM": (sampler, "write_tokens"),
        "DPD": (sampler, "denoise"),
        "decoder": (pipe.vae, "_decode"),
    }
    with stopwatches(args.device, **stages) as totals:
        times = [
            timed(lambda: pipe(PROMPT, SECONDS, **options), args.device) for _ in range(repeats)
        ]
    yield name, statistics.median(times), "s"
    size = sum(parameter.numel() for parameter in pipe.lm.llama.layers.parameters())
    is_packed = pipe.precision == "auto" and args.device == "cpu" and size >= EIGHT_BITS_FROM
    weight_bytes = 1 if is_packed else pipe.lm.head.weight.element_size()
    for stage, total in totals.items():
        rate = work[stage] * repeats / total
        yield f"{name}: {stage}", total / repeats, "s"
        yield (
            f"{name}: {stage}",
            *((rate * weight_bytes, "GB/s") if stage == "LM" else (rate, "GFLOPS")),
        )


def machine(args):
    for name, rate in limits(args.device, fast_dtype(torch.device(args.device))).items():
        yield f"machine: {name}", rate, "GB/s" if name == "bandwidth" else "GFLOPS"


def clip(args):
    pipe = ours(args)
    with mock.patch.object(pipe.dpd, "forward", wraps=pipe.dpd.forward) as forward:
        pipe(PROMPT, SECONDS)
    evaluations = sum(len(call.args[0]) for call in forward.call_args_list)
    yield from staged(pipe, "clip", args, 9, work_of(pipe, evaluations))
    yield "clip: peak memory", peak_memory(), "GB"
    stereo = {"sample_rate": 48_000, "channels": 2}
    yield (
        "clip in stereo",
        median_time(lambda: pipe(PROMPT, SECONDS, **stereo), 9, args.device),
        "s",
    )


def busy(args):
    """Beside other programs that each take a whole core."""
    pipe, spin = ours(args), [sys.executable, "-c", "while True: pass"]
    chunks = pipe.stream(PROMPT)
    with contextlib.ExitStack() as others:
        for count in range(1, os.cpu_count() + 1):
            others.callback(others.enter_context(subprocess.Popen(spin)).kill)
            if count == 1:
                seconds = median_time(lambda: pipe(PROMPT, SECONDS), 5, args.device)
                yield "clip, one core busy", seconds, "s"
        yield "stream, all cores busy", median_time(lambda: next(chunks), 10, args.device), "s"


def released(args):
    """`melody-mini` as the first release ran it, taken from git's history."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(
            ["git", "archive", RELEASE, "src"], cwd=Path(__file__).parents[1]
        )
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        variables = os.environ | {"PYTHONPATH": f"{folder}/src"}
        command = [sys.executable, "-c", RELEASED_CLIP]
        seconds = subprocess.check_output(command, env=variables, stderr=subprocess.DEVNULL)
        yield "released: clip", float(seconds), "s"
        command = ["-m", "melody_hf", "generate", PROMPT, f"--output={folder}/clip.wav"]
        yield "released: cold", process_time(command, variables), "s"


def process_time(arguments, variables=None):
    options = {"env": variables, "check": True, "capture_output": True}
    return median_time(lambda: subprocess.run([sys.executable, *arguments], **options), 3, "cpu")


def stream(args):
    pipe = ours(args)
    chunks = pipe.stream(PROMPT)
    yield "stream: first chunk's length", next(chunks).shape[-1] / pipe.sample_rate, "s"
    yield "stream: first chunk", median_time(lambda: next(pipe.stream(PROMPT)), 5, args.device), "s"
    yield "stream: later chunks' length", next(chunks).shape[-1] / pipe.sample_rate, "s"
    yield "stream: later chunks", median_time(lambda: next(chunks), 10, args.device), "s"


def long(args):
    pipe = ours(args)
    pipe(PROMPT, SECONDS)
    for seconds, repeats in ((180, 1), (360, 1)):
        times = [
            timed(lambda seconds=seconds: pipe(PROMPT, seconds), args.device)
            for _ in range(repeats)
        ]
        yield f"{seconds} s", statistics.median(times), "s"
        yield (
            f"{seconds} s: peak memory less the output",
            peak_memory() - seconds * pipe.sample_rate * 4e-9,
            "GB",
        )


def cold(args):
    with tempfile.TemporaryDirectory() as folder:
        flags = [f"--model={args.model}", f"--device={args.device}", f"--output={folder}/clip.wav"]
        commands = {
            "cold: imports": ["-c", IMPORTS],
            "cold: generate": ["-m", "melody_hf", "generate", PROMPT, *flags],
        }
        for name, command in commands.items():
            yield name, process_time(command), "s"


def paper(args):
    pipe = ours(args, "paper")
    work = work_of(pipe, 2 * 5)
    for pipe.precision, name in (("auto", "paper"), ("fp32", "paper in fp32")):
        yield from staged(pipe, name, args, 1, work, num_inference_steps=5)


def peer(name, build, repeats, args):
    """In fp32, in the processor's half precision if it has one, and on a CPU with int8 linear
    layers.
    """
    models, generate = build(args.device)
    half = fast_dtype(torch.device(args.device))
    for dtype in filter(None, (torch.float32, half, args.device == "cpu" and torch.int8)):
        for model in models:
            torch.nn.Module.to(model, args.device, torch.float32 if dtype == torch.int8 else dtype)
            if dtype == torch.int8:
                to_int8(model)
        seconds = median_time(lambda: generate(SECONDS), repeats, args.device, lambda: generate(1))
        yield f"{name} in {str(dtype).removeprefix('torch.')}", seconds, "s"


ROWS = {row.__name__: row for row in (machine, clip, busy, stream, long, cold, released, paper)} | {
    "stable-audio-3": lambda args: peer("Stable Audio 3 small", peers.stable_audio_3, 3, args),
    "musicgen": lambda args: peer("MusicGen-small", peers.musicgen, 1, args),
}


def ratios(found):
    """Those whose rows were run. A peer counts at its best precision."""
    times = {name: value for name, value, unit in found if unit == "s"}
    rates = {name: value for name, value, unit in found if unit in ("GFLOPS", "GB/s")}
    for name, _, _ in found:
        if name.startswith(("Stable", "MusicGen")):
            best = name.partition(" in ")[0]
            times[best] = min(times[name], times.get(best, times[name]))
    pairs = [
        (times, "Stable Audio 3 small in float32", "clip"),
        (times, "Stable Audio 3 small in int8", "clip"),
        (times, "clip", "released: clip"),
        (times, "clip in stereo", "clip"),
        (times, "clip, one core busy", "clip"),
        (times, "stream: later chunks' length", "stream: later chunks"),
        (times, "stream: later chunks' length", "stream, all cores busy"),
        (times, "stream: first chunk", "stream: first chunk's length"),
        (times, "360 s", "180 s"),
        (times, "cold: generate", "released: cold"),
        (times, "MusicGen-small", "paper"),
        (times, "paper in fp32", "paper"),
    ]
    for name in (name for name in rates if not name.startswith("machine")):
        limit = "bandwidth" if name.endswith("LM") else "fp32"
        if name.endswith("DPD") and "fp32" not in name:
            limit = (
                "half" if "machine: half" in rates else "int8" if name == "paper: DPD" else limit
            )
        pairs.append((rates, name, f"machine: {limit}"))
    return [
        (f"{a} ÷ {b}", values[a] / values[b], "×")
        for values, a, b in pairs
        if {a, b} <= values.keys()
    ]


def processor():
    info = Path("/proc/cpuinfo")
    names = (
        [line for line in info.read_text().splitlines() if "model name" in line]
        if info.exists()
        else []
    )
    name = names[0].partition(":")[2].strip() if names else platform.processor()
    return f"{torch.get_num_threads()} threads of {name}, {torch.backends.cpu.get_cpu_capability()}"


def show(found):
    for name, value, unit in found:
        print(f"{name:<58}{value:8.2f} {unit}", flush=True)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=list(ROWS))
    parser.add_argument("--model", default="melody-small")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--child", choices=ROWS, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.child:
        print(json.dumps(list(ROWS[args.child](args))))
        return
    print(f"{processor()}; on {args.device}; torch {torch.__version__}\n")
    found = []
    for row in args.rows:
        child = subprocess.run(
            [sys.executable, *sys.argv, f"--child={row}"], check=True, stdout=subprocess.PIPE
        )
        figures = json.loads(child.stdout.splitlines()[-1])
        show(figures)
        found += figures
    print()
    show(ratios(found))


if __name__ == "__main__":
    main()
