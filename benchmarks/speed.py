"""Time from a prompt to samples. Run nothing else meanwhile.

    python benchmarks/speed.py [--only clip stream busy long command peer] [--device cuda]

Each time is a median, after one run that warms up. The long piece runs once.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import timeit
import warnings

import torch
from harness import MONO, load_pipeline, make_parser, median_time, report

from melody_hf import MeLoDyPipeline

PROMPT, SECONDS = "jazz piano", 10


def peak_gigabytes() -> float:
    """Of this process so far, which is why the measures run from the smallest to the largest."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def clip(pipe: MeLoDyPipeline, args: argparse.Namespace) -> None:
    mono = median_time(lambda: pipe(PROMPT, SECONDS, **MONO), 9)
    report("10 s of music, in mono at 24 kHz", f"{mono:.2f} s, {peak_gigabytes():.2f} GB")
    stereo = median_time(lambda: pipe(PROMPT, SECONDS, sample_rate=48_000, channels=2), 9)
    report("The same in stereo at 48 kHz", f"{stereo:.2f} s")


def stream(pipe: MeLoDyPipeline, args: argparse.Namespace) -> None:
    first = median_time(lambda: next(pipe.stream(PROMPT)), 5)
    report("A stream's first chunk", f"{first:.2f} s")
    chunks = pipe.stream(PROMPT)
    next(chunks)
    report("Each further 3 s", f"{median_time(lambda: next(chunks), 10):.2f} s")


def busy(pipe: MeLoDyPipeline, args: argparse.Namespace) -> None:
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as other_program:
        try:
            seconds = median_time(lambda: pipe(PROMPT, SECONDS), 5)
        finally:
            other_program.kill()
    report("10 s, while another program holds one core", f"{seconds:.2f} s")


def long(pipe: MeLoDyPipeline, args: argparse.Namespace) -> None:
    short = pipe(PROMPT, SECONDS).audios
    seconds = timeit.timeit(lambda: pipe(PROMPT, 180), setup="gc.enable()", number=1)
    output = short.nbytes * 180 / SECONDS / 1e9
    report("180 s of music", f"{seconds:.1f} s, {peak_gigabytes() - output:.2f} GB")


def command(pipe: MeLoDyPipeline, args: argparse.Namespace) -> None:
    """The README's command, from the start of its process to the end."""
    with tempfile.TemporaryDirectory() as folder:
        words = [sys.executable, "-m", "melody_hf", "generate", PROMPT, "-o", f"{folder}/jazz.wav"]
        words += ["--model", args.model, "--device", args.device]
        seconds = median_time(lambda: subprocess.run(words, check=True, capture_output=True), 3)
    report("melody-hf generate, the whole process", f"{seconds:.1f} s")


@torch.no_grad()
def peer(pipe: MeLoDyPipeline, args: argparse.Namespace) -> None:
    """Stable Audio 3 small on the CPU, as diffusers' classes with random weights.

    It takes 8 steps with no guidance and decodes. Its text encoder is left out, in its favour.
    """
    # Imported here, so that it adds nothing to the memory that the other measures report.
    from diffusers import AutoencoderSAME, StableAudio3DiTModel

    network = StableAudio3DiTModel(
        embed_dim=1024, depth=20, num_heads=16, use_differential_attention=False
    ).eval()
    codec = AutoencoderSAME().eval()
    frames = -(-SECONDS * codec.config.sampling_rate // codec.downsampling_ratio)

    def generate() -> None:
        latents, text = torch.randn(1, 256, frames), torch.randn(1, 257, 768)
        for level in torch.linspace(1, 1 / 8, 8):
            latents = latents - network(latents, level[None], text, text[:, 0]).sample / 8
        codec.decode(latents)

    # Deprecated, but torchao's successor is fast only when compiled.
    with warnings.catch_warnings(action="ignore"):
        for model in (network, codec):
            torch.ao.quantization.quantize_dynamic(model, {torch.nn.Linear}, inplace=True)
    report("Stable Audio 3 small in int8, 10 s", f"{median_time(generate, 3):.1f} s")


MEASURES = {measure.__name__: measure for measure in (clip, stream, busy, long, command, peer)}


def main() -> None:
    parser = make_parser(__doc__, MEASURES)
    parser.add_argument("--device", default="cpu")
    args = parser.parse_args()
    pipe = load_pipeline(args.model).to(args.device)
    processor = f"{torch.get_num_threads()} threads, {torch.backends.cpu.get_cpu_capability()}"
    print(f"{args.model} on {args.device}; {processor}; torch {torch.__version__}")
    for name, measure in MEASURES.items():
        if name in args.only:
            measure(pipe, args)


if __name__ == "__main__":
    main()
