"""Endless streams, one for each visitor, made just ahead of the listener so that a new prompt is
heard soon.
"""

import io
import shutil
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass, field

import gradio as gr
import soundfile

from melody_hf.demo import limits
from melody_hf.pipeline.melody import MeLoDyPipeline

CHUNK_SECONDS = 3.0
LEAD_SECONDS = (
    5.0  # the player asks for news about once a chunk, so it needs more than a chunk in hand
)
TYPING_SECONDS = 0.8  # a prompt that changed more recently is still being written


@dataclass
class Station:
    prompt: str | None
    edited: float = 0.0
    stopped: threading.Event = field(default_factory=threading.Event)


class Radio:
    def __init__(self, pipe: MeLoDyPipeline) -> None:
        self.pipe = pipe
        self._stations: dict[str, Station] = {}  # by Gradio's session
        self._lock = threading.Lock()

    def stream(self, prompt: str, request: gr.Request) -> Iterator[tuple[bytes, str]]:
        """Play until /stop is called, the client leaves or the time is up.

        Returns an HLS playlist and a status.
        """
        with limits.refusals():
            station = self._open(request.session_hash, limits.checked_prompt(prompt))
            try:
                yield from self._play(station)
            finally:  # also when the visitor leaves, since Gradio then closes this generator
                with self._lock:
                    if self._stations.get(request.session_hash) is station:
                        del self._stations[request.session_hash]

    @limits.refusals()
    def steer(self, prompt: str, request: gr.Request) -> None:
        """Change what this client's stream plays."""
        if (station := self._stations.get(request.session_hash)) and (
            text := limits.checked_prompt(prompt)
        ):
            station.edited, station.prompt = time.monotonic(), text

    def stop(self, request: gr.Request) -> None:
        """End this client's stream."""
        if station := self._stations.get(request.session_hash):
            station.stopped.set()

    def _open(self, session: str, prompt: str | None) -> Station:
        """A full radio refuses at once: listeners who waited would fill the queue that the other
        tabs need.
        """
        if not shutil.which("ffmpeg"):
            raise ValueError(
                "The radio needs ffmpeg, which this server lacks. Install it and restart the demo."
            )
        with self._lock:
            if earlier := self._stations.get(session):
                earlier.stopped.set()
            elif len(self._stations) >= limits.RADIO_LISTENERS:
                raise ValueError(
                    "The radio is full. Try again in a few minutes; the other tabs still work."
                )
            station = self._stations[session] = Station(prompt)
            return station

    def _play(self, station: Station) -> Iterator[tuple[bytes, str]]:
        playing = tried = station.prompt
        music, seconds, notice = self.pipe.stream(playing, CHUNK_SECONDS), 0.0, ""
        heard_until = time.monotonic()
        while not station.stopped.wait(max(0, heard_until - time.monotonic() - LEAD_SECONDS)):
            if seconds >= 60 * limits.RADIO_MINUTES:
                yield (
                    gr.skip(),
                    f"A stream ends after {limits.RADIO_MINUTES} minutes. Press Play for more.",
                )
                return
            if (
                wanted := station.prompt
            ) != tried and time.monotonic() - station.edited > TYPING_SECONDS:
                try:
                    music.steer(tried := wanted)
                    playing, notice = wanted, ""
                except ValueError as error:  # a slip of the keyboard should not end the music
                    notice = f" ({error})"
            samples, wav = next(music)[0], io.BytesIO()
            # As bytes, since Gradio would level each chunk of floats on its own and write it to a
            # file.
            soundfile.write(wav, samples, music.sample_rate, "PCM_16", format="WAV")
            seconds += len(samples) / music.sample_rate
            heard_until = max(heard_until, time.monotonic()) + len(samples) / music.sample_rate
            yield wav.getvalue(), f"Playing: {playing}{notice}"
        yield gr.skip(), "Stopped."
