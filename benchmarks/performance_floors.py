"""The least that each kind of work needs, in seconds, as measured on this machine."""

import contextlib
import functools
import os
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from unittest import mock

import av
import numpy as np
import soundfile
import torch
from harness import seeded
from scipy.fft import rfft
from torch.nn.modules.module import register_module_forward_hook, register_module_forward_pre_hook

from melody_hf import MeLoDyPipeline
from melody_hf.audio.mp3 import QUALITY

RATE = 48_000
SAMPLE_SECONDS = 30  # each floor is measured on so much music, and scaled
BLOCK = 1 << 15  # libsndfile's Vorbis encoder cannot take a whole recording at once
MP3_BIT_RATE, MP3_OPTIONS = 256_000, {"compression_level": str(QUALITY)}  # as ours


def best_time(work: Callable[[], object]) -> float:
    times = []
    for _ in range(2):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def write_plainly(path: Path, samples: np.ndarray) -> None:
    """Stereo samples (N, 2), by the codec's library alone."""
    if path.suffix == ".mp3":
        frame = av.AudioFrame.from_ndarray(samples.reshape(1, -1), "flt", "stereo")
        frame.sample_rate = RATE
        with av.open(path, "w") as container:
            stream = container.add_stream("libmp3lame", RATE, MP3_OPTIONS, bit_rate=MP3_BIT_RATE)
            container.mux(stream.encode(frame) + stream.encode(None))
        return
    with soundfile.SoundFile(path, "w", RATE, 2) as file:
        for start in range(0, len(samples), BLOCK):
            file.write(samples[start : start + BLOCK])


class NetworkClock(threading.local):
    """Adds up the CPU time that threads spend inside torch's modules and ONNX Runtime."""

    def __init__(self, spans: list[float]) -> None:
        self.spans, self.starts = spans, []

    def enter(self, *_: object) -> None:
        self.starts.append(time.thread_time())

    def leave(self, *_: object) -> None:
        start = self.starts.pop()
        if not self.starts:  # or else the module around it counts
            self.spans.append(time.thread_time() - start)

    def around(self, method: Callable[..., object]) -> Callable[..., object]:
        def timed(*arguments: object) -> object:
            self.enter()
            result = method(*arguments)
            self.leave()
            return result

        return timed

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        from onnxruntime import InferenceSession  # after melody_hf has turned its telemetry off

        methods = ("run", "run_with_iobinding")
        timed = {name: self.around(getattr(InferenceSession, name)) for name in methods}
        with (
            register_module_forward_pre_hook(self.enter),
            register_module_forward_hook(self.leave),
            mock.patch.multiple(InferenceSession, **timed),
        ):
            yield


def in_networks(work: Callable[[], object]) -> float:
    """The networks' time on one thread, as if it were shared evenly among all cores."""
    threads, totals = torch.get_num_threads(), []
    torch.set_num_threads(1)
    for _ in range(2):
        with NetworkClock(spans := []).running():
            work()
        totals.append(sum(spans))
    torch.set_num_threads(threads)
    return min(totals) / len(os.sched_getaffinity(0))


class Floors:
    """Each is for one second of music."""

    def __init__(self, pipe: MeLoDyPipeline, prompt: str, samples: np.ndarray, folder: Path):
        self.pipe, self.prompt, self.samples, self.folder = pipe, prompt, samples, folder
        self.writing = functools.cache(self._writing)
        self.reading = functools.cache(self._reading)

    @functools.cached_property
    def playing(self) -> float:
        """A score that is written already."""
        score = self.pipe(self.prompt, SAMPLE_SECONDS, generator=seeded(0)).scores[0]
        return in_networks(lambda: self.pipe(self.prompt, score=score)) / SAMPLE_SECONDS

    @functools.cached_property
    def planning(self) -> float:
        plan = functools.partial(self.pipe.plan, self.prompt, SAMPLE_SECONDS)
        return in_networks(lambda: plan(generator=seeded(0))) / SAMPLE_SECONDS

    @functools.cached_property
    def hearing(self) -> float:
        """A spectrogram of one channel, whose windows overlap by three quarters."""
        windows = np.lib.stride_tricks.sliding_window_view(self.samples[:, 0], 2048)[::512]
        return best_time(lambda: np.abs(rfft(windows))) / SAMPLE_SECONDS

    def _writing(self, suffix: str) -> float:
        path = self.folder / f"floor{suffix}"
        return best_time(lambda: write_plainly(path, self.samples)) / SAMPLE_SECONDS

    def _reading(self, suffix: str) -> float:
        self.writing(suffix)
        path = self.folder / f"floor{suffix}"
        return best_time(lambda: soundfile.read(path, dtype="float32")) / SAMPLE_SECONDS
