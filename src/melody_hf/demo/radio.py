"""Endless streams, made just ahead of each listener so that a new prompt is heard soon.

The page pulls each chunk, so a pause costs nothing. The API's clients have theirs pushed.
"""

import io
import shutil
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import gradio as gr
import numpy as np
import soundfile

from melody_hf.demo import limits
from melody_hf.demo.playback import CHANNELS, RATE
from melody_hf.pipeline.melody import MeLoDyPipeline
from melody_hf.pipeline.streams import MusicStream

CHUNK_SECONDS = 3.0
LEAD_SECONDS = 5.0  # a player asks for news about once a chunk, so it needs more than one in hand
TYPING_SECONDS = 0.8  # a prompt that changed more recently is still being written
ABSENT_SECONDS = 20.0  # a page that has pulled nothing for so long gives up its place


@dataclass
class Station:
    prompt: str | None
    music: MusicStream | None = None
    edited: float = 0.0
    seconds: float = 0.0
    heard_until: float = field(default_factory=time.monotonic)
    is_pulled: bool = False
    stopped: threading.Event = field(default_factory=threading.Event)
    lock: threading.Lock = field(default_factory=threading.Lock)

    def wait(self) -> bool:
        """Until the next chunk is due. Returns whether the stream goes on."""
        return not self.stopped.wait(max(0, self.heard_until - time.monotonic() - LEAD_SECONDS))

    @property
    def is_over(self) -> bool:
        return self.seconds >= 60 * limits.RADIO_MINUTES

    def next_chunk(self) -> np.ndarray:
        assert self.music is not None
        samples = next(self.music)
        seconds = samples.shape[-1] / self.music.sample_rate
        self.seconds += seconds
        self.heard_until = max(self.heard_until, time.monotonic()) + seconds
        return samples


class Radio:
    def __init__(self, pipe: MeLoDyPipeline) -> None:
        self.pipe = pipe
        self._stations: dict[str, Station] = {}  # by Gradio's session, or the page's own id
        self._lock = threading.Lock()

    def pull(self, listener: str, prompt: str) -> np.ndarray | None:
        """The next chunk of `prompt`, in the page's format; None once the time is up."""
        text = limits.checked_text(prompt)
        station = self._stations.get(listener) or self._open(listener, text, is_pulled=True)
        with station.lock:
            if station.music is None:
                try:
                    station.music = self.pipe.stream(
                        text, CHUNK_SECONDS, sample_rate=RATE, channels=CHANNELS
                    )
                except BaseException:
                    self.close(listener)
                    raise
            elif text != station.prompt:
                station.music.steer(text)
                station.prompt = text
            if station.is_over or not station.wait():
                self.close(listener)
                return None
            return station.next_chunk()

    def close(self, listener: str) -> None:
        with self._lock:
            if station := self._stations.pop(listener, None):
                station.stopped.set()

    def stream(self, arguments: dict[str, Any], request: gr.Request) -> Iterator[tuple[bytes, str]]:
        """Each chunk as a WAV, with a status. `arguments` are the pipeline's, and are checked."""
        with limits.refusals():
            if not shutil.which("ffmpeg"):
                raise ValueError(
                    "/stream needs ffmpeg, which this server lacks. Install it and restart."
                )
            station = self._open(request.session_hash, arguments.get("prompt"))
            try:
                station.music = self.pipe.stream(chunk_seconds=CHUNK_SECONDS, **arguments)
                yield from self._push(station, station.music)
            finally:  # also when the client leaves, since Gradio then closes this generator
                with self._lock:
                    if self._stations.get(request.session_hash) is station:
                        del self._stations[request.session_hash]

    @limits.refusals()
    def steer(self, prompt: str, request: gr.Request) -> None:
        """Change what this client's stream plays."""
        station, text = self._stations.get(request.session_hash), limits.checked_text(prompt)
        if station and text:
            station.edited, station.prompt = time.monotonic(), text

    def stop(self, request: gr.Request) -> None:
        """End this client's stream."""
        self.close(request.session_hash)

    def _open(self, listener: str, prompt: str | None, is_pulled: bool = False) -> Station:
        """A full radio refuses at once: listeners who waited would fill the takes' queue."""
        with self._lock:
            for name, other in list(self._stations.items()):
                is_absent = time.monotonic() - other.heard_until > ABSENT_SECONDS
                if name == listener or (other.is_pulled and is_absent):
                    self._stations.pop(name).stopped.set()
            if len(self._stations) >= limits.RADIO_LISTENERS:
                raise ValueError("The radio is full. Try again in a few minutes; takes still work.")
            station = self._stations[listener] = Station(prompt, is_pulled=is_pulled)
            return station

    def _push(self, station: Station, music: MusicStream) -> Iterator[tuple[bytes, str]]:
        playing = tried = station.prompt
        notice = ""
        while station.wait():
            if station.is_over:
                yield gr.skip(), f"A stream ends after {limits.RADIO_MINUTES} minutes. Start anew."
                return
            wanted = station.prompt
            if wanted != tried and time.monotonic() - station.edited > TYPING_SECONDS:
                try:
                    music.steer(tried := wanted)
                    playing, notice = wanted, ""
                except ValueError as error:  # a slip of the keyboard should not end the music
                    notice = f" ({error})"
            # As bytes, since Gradio would level each chunk of floats on its own.
            wav = io.BytesIO()
            soundfile.write(wav, station.next_chunk().T, music.sample_rate, "PCM_16", format="WAV")
            yield wav.getvalue(), f"Playing: {playing}{notice}"
        yield gr.skip(), "Stopped."
