"""Time from a prompt to samples, beside melody-small and Stable Audio. Run nothing else meanwhile.

    python benchmarks/speed.py [--only clip long stream tasks busy peer] [--no-bf16]

All audio is stereo at 48 kHz. Each time is a median over prompts that chose no setting, and the two
models take each prompt in turn. A ratio is the median of those for each prompt.
"""

import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from statistics import median
from typing import Any

import torch
from diffusers import AutoencoderSAME, StableAudio3DiTModel
from harness import load_pipeline, make_parser, report, seeded

from melody_hf import MeLoDyPipeline, MeLoDyPipelineOutput
from melody_hf.notices import collected

PROMPTS = (
    *("upbeat disco with strings", "acoustic folk", "dark techno", "soul ballad", "surf rock"),
    *("big band swing", "calm piano and flute", "afrobeat", "8-bit game music"),
)
SECONDS, LONG_SECONDS, LONG_PROMPTS, BATCH = 10, 120, 5, 8
STEREO = {"sample_rate": 48_000, "channels": 2}
RIVAL = "melody-small"
Pipe = MeLoDyPipeline


def play(pipe: Pipe, number: int, seconds: float = SECONDS, **options: Any) -> MeLoDyPipelineOutput:
    return pipe(PROMPTS[number], seconds, generator=seeded(number), **STEREO | options)


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def in_turn(*works: Callable[[int], Any], count: int = len(PROMPTS)) -> list[list[float]]:
    """The times of each for the first `count` prompts."""
    rows = [[timed(partial(work, number))[0] for work in works] for number in range(count)]
    return [*map(list, zip(*rows, strict=True))]


def compare(name: str, own: Sequence[float], whose: str, other: Sequence[float]) -> None:
    ratio = median(a / b for a, b in zip(own, other, strict=True))
    report(name, f"{median(own):.3f} s, {ratio:.2f} of {whose} {median(other):.3f} s")


def clip(pipe: Pipe, rival: Pipe) -> None:
    own, other = in_turn(partial(play, pipe), partial(play, rival))
    compare(f"{SECONDS} s of music", own, f"{RIVAL}'s", other)


def long(pipe: Pipe, rival: Pipe) -> None:
    """And a revision of each take, in which the section at its middle is written anew."""
    own, other, revisions, lengths = [], [], [], []
    for number in range(LONG_PROMPTS):
        seconds, take = timed(partial(play, pipe, number, LONG_SECONDS))
        own.append(seconds)
        other.append(timed(partial(play, rival, number, LONG_SECONDS))[0])
        if take.plans:
            begun = [each for each in take.plans[0].sections if each.start <= LONG_SECONDS / 2]
            names = [section.name for section in begun]
            redo = f"{names[-1]} {names.count(names[-1])}"
            revisions.append(timed(partial(pipe, like=take, redo=redo, generator=seeded(99)))[0])
            lengths.append(begun[-1].end - begun[-1].start)
    compare(f"{LONG_SECONDS} s of music", own, f"{RIVAL}'s", other)
    if revisions:
        compare(
            f"A revision of one section, of {median(lengths):.0f} s", revisions, "its take's", own
        )


def stream(pipe: Pipe, rival: Pipe) -> None:
    def start(model: Pipe, number: int) -> Any:
        chunks = model.stream(PROMPTS[number], generator=seeded(number), **STEREO)
        next(chunks)
        return chunks

    own, other = in_turn(partial(start, pipe), partial(start, rival))
    compare("A stream's first chunk", own, f"{RIVAL}'s", other)
    streams = start(pipe, 0), start(rival, 0)
    own, other = in_turn(lambda _: next(streams[0]), lambda _: next(streams[1]))
    compare("Each further 3 s", own, f"{RIVAL}'s", other)


def tasks(pipe: Pipe, rival: Pipe) -> None:
    reference = STEREO["sample_rate"], play(pipe, -1, 30).audios[0]

    def layers(number: int) -> Any:
        return pipe.layers(PROMPTS[number], SECONDS, generator=seeded(number), **STEREO)

    referred = partial(play, pipe, reference_audio=reference)
    plain, following, layered = in_turn(partial(play, pipe), referred, layers, count=BATCH)
    compare(f"{SECONDS} s from a reference of 30 s", following, "a clip's", plain)
    compare(f"Layers of {SECONDS} s", layered, "a clip's", plain)
    generators = [*map(seeded, range(BATCH))]
    batch, _ = timed(partial(pipe, [*PROMPTS[:BATCH]], SECONDS, generator=generators, **STEREO))
    compare(f"A batch of {BATCH} clips", [batch], f"{BATCH} calls'", [sum(plain)])


def busy(pipe: Pipe, rival: Pipe) -> None:
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as other_program:
        try:
            [own] = in_turn(partial(play, pipe), count=5)
        finally:
            other_program.kill()
    report(f"{SECONDS} s, while another program holds one core", f"{median(own):.3f} s")


@torch.no_grad()
def peer(pipe: Pipe, rival: Pipe) -> None:
    """Stable Audio 3 small on the CPU, as diffusers' classes with random weights.

    It takes 8 steps with no guidance and decodes. Its text encoder is left out, in its favour.
    Stability's own CPU runtimes are faster than these classes.
    """
    own = median(*in_turn(partial(play, pipe)))
    network = StableAudio3DiTModel(
        embed_dim=1024, depth=20, num_heads=16, use_differential_attention=False
    ).eval()
    codec = AutoencoderSAME().eval()
    frames = -(-SECONDS * codec.config.sampling_rate // codec.downsampling_ratio)

    def generate(steps: int = 8) -> None:
        latents, text = torch.randn(1, 256, frames), torch.randn(1, 257, 768)
        for level in torch.linspace(1, 1 / 8, 8)[:steps]:
            latents = latents - network(latents, level[None], text, text[:, 0]).sample / 8
        codec.decode(latents)

    def measure(kind: str) -> None:
        generate(steps=1)  # warms up
        seconds, _ = timed(generate)
        figure = f"{seconds:.1f} s, {seconds / own:.0f} times our {own:.3f} s"
        report(f"Stable Audio 3 small in {kind}, {SECONDS} s", figure)

    measure("fp32")
    # Deprecated, but torchao's successor is fast only when compiled.
    with warnings.catch_warnings(action="ignore"):
        for model in (network, codec):
            torch.ao.quantization.quantize_dynamic(model, {torch.nn.Linear}, inplace=True)
    measure("int8")


MEASURES = {measure.__name__: measure for measure in (clip, long, stream, tasks, busy, peer)}


def main() -> None:
    parser = make_parser(__doc__, MEASURES)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--no-bf16", action="store_true", help="as if the processor lacked it")
    args = parser.parse_args()
    if args.no_bf16:
        torch.cpu._is_avx512_bf16_supported = lambda: False
    pipes = [load_pipeline(name).to(args.device) for name in (args.model, RIVAL)]
    processor = f"{torch.get_num_threads()} threads, {torch.backends.cpu.get_cpu_capability()}"
    print(f"{args.model} on {args.device}; {processor}; torch {torch.__version__}")
    with collected():
        for pipe in pipes:
            pipe("piano", SECONDS + 2, **STEREO)  # warms up
        for name, measure in MEASURES.items():
            if name in args.only:
                measure(*pipes)


if __name__ == "__main__":
    main()
