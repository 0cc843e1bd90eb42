"""Doing a case's work as a user would, through each interface, and measuring what it costs."""

import contextlib
import functools
import gc
import os
import re
import secrets
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import httpx
from gradio_client import Client, handle_file
from harness import seeded
from performance_cases import Work
from performance_floors import RATE

from melody_hf import MeLoDyPipeline, MeLoDyPipelineOutput, Plan, Score
from melody_hf.audio.read import load_audio
from melody_hf.jobs.flags import ARGUMENT_OF_FLAG
from melody_hf.jobs.process import release_memory
from melody_hf.options import dashed

MELODY_HF = [sys.executable, "-m", "melody_hf"]
SEED, WARMING_SEED = 7, 8
NEEDS_NO_MODEL = ("fit", "analyze", "save", "read")
AUDIO_LIBRARIES = "import numpy, soundfile"
MODEL_LIBRARIES = (
    f"{AUDIO_LIBRARIES}; from diffusers import DiffusionPipeline, ModelMixin; "
    "from transformers import BertModel, LlamaModel"
)


class Cost(NamedTuple):
    seconds: float
    gigabytes: float  # the process's peak
    at_rest: float = 0.0  # what it held before the work

    @property
    def added(self) -> float:
        return max(0.0, self.gigabytes - self.at_rest)


def peak_gigabytes(pid: int) -> float:
    """0 once it has ended."""
    found = re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())
    return int(found[1]) * 1024 / 1e9 if found else 0.0


def cost_in(pid: int, work: Callable[[], object]) -> Cost:
    """Of work in a process that is running already."""
    Path(f"/proc/{pid}/clear_refs").write_text("5")  # its peak starts anew
    at_rest, start = peak_gigabytes(pid), time.perf_counter()
    work()
    return Cost(time.perf_counter() - start, peak_gigabytes(pid), at_rest)


def cost_of_process(words: list[Any], refusal: str | None = None) -> Cost:
    """It must succeed, or else fail with `refusal`. Linux's `getrusage` would add our own peak."""
    start, peak = time.perf_counter(), 0.0
    with tempfile.TemporaryFile("w+") as log:
        with subprocess.Popen(map(str, words), stdout=subprocess.DEVNULL, stderr=log) as process:
            while process.poll() is None:
                peak = max(peak, peak_gigabytes(process.pid))
                time.sleep(0.005)
        seconds = time.perf_counter() - start
        log.seek(0)
        said = log.read()
    if refusal not in said if refusal else process.returncode:
        raise SystemExit(f"{words} did not end as it should:\n{said}")
    return Cost(seconds, peak)


class Interface:
    def __init__(self, pipe: MeLoDyPipeline, model: str, servers: contextlib.ExitStack) -> None:
        self.pipe, self.model, self.servers = pipe, model, servers

    def warm_up(self, work: Work) -> None:
        self.cost(work, WARMING_SEED)

    def floor(self, work: Work) -> float:
        """What it adds to the work's own."""
        return 0.0

    def cost(self, work: Work, seed: int = SEED) -> Cost:
        with tempfile.TemporaryDirectory() as folder:
            return self._cost(work, seed, Path(folder, f"out{work.suffix}"))

    def _cost(self, work: Work, seed: int, output: Path) -> Cost:
        raise NotImplementedError


class Python(Interface):
    """In this process, with the model loaded."""

    def _cost(self, work: Work, seed: int, output: Path) -> Cost:
        if work.verb == "save":
            samples = load_audio(work.arguments["audio"]).samples
            call = functools.partial(MeLoDyPipelineOutput(samples[None], RATE).save, output)
        else:
            call = functools.partial(self._call, work.verb, dict(work.arguments), seed, output)
        gc.collect()
        release_memory()  # what earlier rows freed would count as this one's
        return cost_in(os.getpid(), call)

    def _call(self, verb: str, arguments: dict[str, Any], seed: int, output: Path) -> None:
        seeding = {"generator": seeded(seed)}
        match verb:
            case "read":
                load_audio(arguments["audio"])
            case "copy":
                (Score if output.suffix == ".mid" else Plan).load(arguments["path"]).save(output)
            case "analyze":
                self.pipe.analyze(**arguments).save(output)
            case "stream":
                left = arguments.pop("audio_duration") * RATE
                chunks = self.pipe.stream(**arguments, **seeding)
                while left > 0:
                    left -= next(chunks).shape[-1]
            case "layers":
                for part, layer in self.pipe.layers(**arguments, **seeding).items():
                    layer.save(output.with_stem(part))
            case _:
                method = self.pipe if verb == "generate" else getattr(self.pipe, verb)
                method(**arguments, **seeding).save(output)


class Command(Interface):
    """A new process each time. It reads and saves by fitting a recording to its own length."""

    def warm_up(self, work: Work) -> None:
        self.floor(work)  # which brings the libraries' files into the disk's cache

    def floor(self, work: Work) -> float:
        return self._imports(work).seconds

    def _imports(self, work: Work) -> Cost:
        return cost_of_imports(AUDIO_LIBRARIES if work.verb in NEEDS_NO_MODEL else MODEL_LIBRARIES)

    def _cost(self, work: Work, seed: int, output: Path) -> Cost:
        verb, arguments = work.verb, dict(work.arguments)
        refusal = arguments.pop("refusal", None)
        if verb in ("save", "read"):
            verb, arguments["seconds"] = "fit", load_audio(arguments["audio"]).seconds
        if verb in ("layers", "stream", "sheet"):
            verb, arguments = "generate", {verb: True} | arguments
        if work.verb not in NEEDS_NO_MODEL:
            arguments |= {"model": self.model, "seed": seed, "device": "cpu"}
        if work.verb != "stream":
            arguments["output"] = output
        words = [arguments.pop(name) for name in ("audio", "prompt") if name in arguments]
        flags = [word for name, value in arguments.items() for word in as_flag(name, value)]
        cost = cost_of_process([*MELODY_HF, verb, *words, *flags], refusal)
        return cost._replace(at_rest=self._imports(work).gigabytes)


@functools.cache
def cost_of_imports(imports: str) -> Cost:
    """At their quickest: with no search for garbage, and no tidying up afterwards."""
    words = [sys.executable, "-c", f"import gc, os; gc.disable(); {imports}; os._exit(0)"]
    return min(cost_of_process(words) for _ in range(2))


def as_flag(name: str, value: Any) -> list[Any]:
    flag = dashed({x: flag for flag, x in ARGUMENT_OF_FLAG.items()}.get(name, name))
    if name == "regions":
        return ["--region", *value[0]]
    if isinstance(value, bool):
        return [flag if value else dashed(f"no_{name}")]
    return [flag, *value] if isinstance(value, list) else [flag, value]


class Http(Interface):
    """The demo on loopback, with uploads and downloads. The memory is the server's.

    Its API has only WAV, so the formats go through the page's own upload and download.
    """

    @functools.cached_property
    def server(self) -> tuple[int, str]:
        """Its process id and its address."""
        with socket.create_server(("127.0.0.1", 0)) as free:
            port = free.getsockname()[1]
        flags = f"--host 127.0.0.1 --port {port} --expire --device cpu --model".split()
        words = [*MELODY_HF, "demo", *flags, self.model]
        process = self.servers.enter_context(subprocess.Popen(words, stdout=subprocess.PIPE))
        self.servers.callback(process.communicate)  # it prints a last line
        self.servers.callback(process.terminate)
        if not any(line.startswith(b"Takes") for line in process.stdout):
            raise SystemExit("The demo did not start.")
        return process.pid, f"http://127.0.0.1:{port}"

    @functools.cached_property
    def client(self) -> Client:
        downloads = self.servers.enter_context(tempfile.TemporaryDirectory())
        return Client(
            self.server[1], verbose=False, download_files=downloads, analytics_enabled=False
        )

    @functools.cached_property
    def page(self) -> httpx.Client:
        return self.servers.enter_context(httpx.Client(base_url=self.server[1], timeout=100))

    def _cost(self, work: Work, seed: int, output: Path) -> Cost:
        pid, take, audio = self.server[0], secrets.token_hex(16), work.arguments.get("audio")
        if work.verb == "read":
            return cost_in(pid, lambda: self._upload(take, audio))
        if work.verb == "save":
            self._upload(take, audio)
            route = f"/ui/takes/{take}/download?kind={work.suffix[1:]}"
            return cost_in(pid, lambda: self.page.get(route).raise_for_status())
        given = {n: handle_file(x) if isinstance(x, Path) else x for n, x in work.arguments.items()}
        given |= {"seed": seed} if work.verb != "analyze" else {}
        given |= {"sample_rate": RATE, "channels": 2} if not audio else {}
        if work.verb != "stream":
            return cost_in(pid, lambda: self.client.predict(api_name=f"/{work.verb}", **given))
        del given["audio_duration"]  # it goes on in real time, so only its first chunk is timed
        cost = cost_in(pid, lambda: next(self.client.submit(api_name="/stream", **given)))
        self.client.predict(api_name="/stop")
        return cost

    def _upload(self, take: str, path: Path) -> None:
        route = f"/ui/uploads/{take}?name={path.name}"
        self.page.put(route, content=path.read_bytes()).raise_for_status()
