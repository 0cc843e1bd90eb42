"""The page's takes: accepting an order or an upload, making the take, and saying how it stands.

The browser makes up each take's id, and nobody else can guess one. It also keeps the orders, and
sends again those that a restart has lost, so only finished takes are stored.
"""

import contextlib
import dataclasses
import html
import logging
import threading
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import gradio as gr
import numpy as np
import soundfile

from melody_hf.checks import NOTE_FILES
from melody_hf.demo import contents, limits, playback
from melody_hf.demo.lanes import muting
from melody_hf.demo.orders import Call, call_of
from melody_hf.demo.runner import Outputs, PipelineRunner
from melody_hf.demo.store import Take, TakeStore
from melody_hf.demo.wording import in_page_words
from melody_hf.music.score import Score
from melody_hf.notices import collected
from melody_hf.pipeline.takes import read_recipe

logger = logging.getLogger(__name__)

FORGOTTEN_SECONDS = 120  # a waiting take that no page has asked about gives up its place
FAILED = "The server failed. Try again, or change something."
# The fields of an order that name other takes, and the pipeline's argument for each.
INPUTS = {"source": "audio", "reference": "reference_audio", "like": "like"}
INPUTS |= {"melody": "melody", "midi": "score"}


class MissingInput(ValueError):
    """The order can be sent again once the take that it names is back."""


@dataclasses.dataclass
class Unfinished:
    """Its progress and early sound are in files, which ZeroGPU's process shares.

    They only grow, so they can be read meanwhile.
    """

    order: dict[str, Any]
    browser: str | None
    sound: Path
    state: str = "waiting"  # then "working", and perhaps "failed"
    error: str | None = None
    cause: str | None = None  # of the error: "refused", or "input" for a missing one
    asked: float = dataclasses.field(default_factory=time.monotonic)

    @property
    def percents(self) -> Path:
        """A byte for each."""
        return self.sound.with_suffix(".progress")

    @property
    def stop_sign(self) -> Path:
        """There once the take is no longer wanted."""
        return self.sound.with_suffix(".stop")

    def add_sound(self, samples: np.ndarray) -> None:
        with self.sound.open("ab") as file:
            file.write(playback.to_pcm(samples))

    def set_progress(self, share: float) -> None:
        if self.stop_sign.exists():
            raise ValueError("Cancelled.")
        with self.percents.open("ab") as file:
            file.write(bytes(max(0, round(100 * share) - file.tell())))

    def facts(self) -> dict[str, Any]:
        size, percent = (x.stat().st_size if x.exists() else 0 for x in (self.sound, self.percents))
        made = {"frames": size // playback.FRAME_BYTES, "progress": percent / 100}
        return {"state": self.state, "error": self.error, "cause": self.cause, **made}

    def piece(self, start: int) -> bytes:
        count = min(playback.PIECE_SECONDS * playback.RATE, self.facts()["frames"] - start)
        size = playback.FRAME_BYTES
        if count <= 0:
            return b""
        return np.fromfile(self.sound, np.uint8, count * size, offset=start * size).tobytes()


class TakeQueue:
    def __init__(self, runner: PipelineRunner, store: TakeStore) -> None:
        self.runner, self.store = runner, store
        self._unfinished: dict[str, Unfinished] = {}  # in order
        self._lock = threading.Lock()  # also over reading and deleting their files
        self.converting = threading.Lock()  # one upload or download at a time bounds the memory
        self._checking = threading.Lock()  # likewise, since a check reads the order's files

    def accept(self, take: str, order: dict[str, Any], browser: str | None) -> None:
        """Check the order, and give it a place in the line. Sending it twice does no harm."""
        with self._checking, collected(), self._prepared(order):  # the notices come again
            pass
        with self._lock:
            for name, other in list(self._unfinished.items()):
                is_forgotten = time.monotonic() - other.asked > FORGOTTEN_SECONDS
                is_retried = name == take and other.state == "failed"
                if is_retried or (is_forgotten and other.state != "working"):
                    del self._unfinished[name]
            if take in self._unfinished or self.store.facts(take):
                return
            if len(self._in_state("waiting")) >= limits.QUEUE_SIZE:
                raise ValueError(f"{limits.QUEUE_SIZE} takes are waiting. Try again in a minute.")
            sound = self.store.scratch / f"{uuid.uuid4().hex}.pcm"
            self._unfinished[take] = Unfinished(order, browser, sound)

    def status(self, take: str) -> dict[str, Any] | None:
        """None if the take is unknown."""
        with self._lock:
            if unfinished := self._unfinished.get(take):
                unfinished.asked, facts = time.monotonic(), unfinished.facts()
                if take in (line := self._in_state("waiting")):
                    facts["ahead"] = line.index(take) + self.runner.busy.locked()
                return facts
        try:
            stored = self.store.facts(take)
        except ValueError as error:
            return {"state": "gone", "error": str(error)}
        return stored and {n: x for n, x in stored.items() if n != "browser"} | {"state": "done"}

    def is_idle(self) -> bool:
        """If so, a take that still waits has lost its event."""
        with self._lock:
            return not (self._in_state("working") or self.runner.busy.locked())

    def early_piece(self, take: str, start: int) -> bytes | None:
        """PCM from the frame `start` on, as far as it is made. None unless it is unfinished."""
        with self._lock:
            unfinished = self._unfinished.get(take)
            return unfinished.piece(start) if unfinished else None

    def work(self, event: gr.EventData) -> None:
        """Make a waiting take. As an event of Gradio's, it has the visitor's quota on ZeroGPU."""
        take = str(event.take)
        with self._lock:
            unfinished = self._unfinished.get(take)
            if unfinished is None or unfinished.state != "waiting":
                return
            unfinished.state = "working"
        try:
            self._make(take, unfinished)
        except gr.Error as error:
            unfinished.error = in_page_words(html.unescape(error.message))
            if error.title == limits.REFUSED:
                is_input = isinstance(error.__cause__, MissingInput)
                unfinished.cause = "input" if is_input else "refused"
        except Exception as error:
            logger.exception("A take failed.")
            unfinished.error = limits.DISK_FAILED if isinstance(error, OSError) else FAILED
        with self._lock:
            unfinished.state = "failed"  # a take that was stored is no longer among these
            for path in (unfinished.sound, unfinished.percents, unfinished.stop_sign):
                path.unlink(missing_ok=True)
        self.store.tidy()

    def remove(self, take: str) -> bool:
        """Whether it is gone. One that is being made stops at its next step."""
        with self._lock:
            unfinished = self._unfinished.pop(take, None)
            if unfinished and unfinished.state == "working":
                unfinished.stop_sign.touch()
        return self.store.remove(take)

    def upload(self, take: str, name: str, content: bytes, browser: str | None) -> None:
        write = contents.write_midi if b"MThd" in content[:32] else contents.write_recording
        with self.converting, self.store.drafting() as draft, collected() as notices:
            write(draft, content)
            notices = limits.for_visitors(notices, *draft.folder.iterdir())
            draft.facts.update(name=name, browser=browser, notices=notices)
            self.store.add(take, draft)
        self.store.tidy()

    def _in_state(self, state: str) -> list[str]:
        return [take for take, each in self._unfinished.items() if each.state == state]

    @contextlib.contextmanager
    def _prepared(self, order: dict[str, Any]) -> Iterator[tuple[Call, dict[str, Take]]]:
        """The call, and the take of each argument that is a file. They stay during the block."""
        with contextlib.ExitStack() as stack:
            inputs = {}
            for field in filter(order.get, INPUTS):
                take = stack.enter_context(self.store.reading(str(order[field])))
                inputs[INPUTS[field]] = _checked_input(field, take)
            if "score" in inputs and not self.runner.pipe.lm.config.note_tracks:
                inputs["plan"] = inputs.pop("score")  # its tune and chords
            files = {name: take.file for name, take in inputs.items()}
            seconds = soundfile.info(files["audio"]).duration if "audio" in files else 0.0
            given = {n: x for n, x in order.items() if n not in ("verb", "mute", *INPUTS)}
            call = call_of(str(order.get("verb")), given, files, seconds)
            if order.get("mute"):
                if "like" not in inputs:
                    raise ValueError("Only a revision of a take has lanes to mute.")
                call.arguments.update(muting(inputs["like"], order["mute"]))
            if "audio" not in files:
                call.arguments.update(sample_rate=playback.RATE, channels=playback.CHANNELS)
            yield self.runner.checked(call), inputs

    @limits.refusals()
    def _make(self, take: str, unfinished: Unfinished) -> None:
        with (
            collected() as notices,
            self._prepared(unfinished.order) as (call, inputs),
            self.store.drafting() as draft,
        ):
            draft.facts.update(order=unfinished.order, browser=unfinished.browser)
            draft.facts.update(self._python_facts(take, call, inputs), changed=call.changed)
            if call.method == "__call__" and "loop" not in call.arguments:
                call.arguments["callback_on_audio"] = unfinished.add_sound
            outputs, later = self.runner.run(call, unfinished.set_progress)
            if unfinished.order.get("mute"):
                _keep_authorship(inputs["like"], outputs)
                later = [notice for notice in later if "prompt" not in notice]  # it was overruled
            draft.facts["notices"] = [*map(in_page_words, dict.fromkeys([*notices, *later]))]
            contents.write_outputs(draft, outputs)
            with self._lock:
                if self._unfinished.get(take) is unfinished:  # or else it was removed meanwhile
                    self.store.add(take, draft)
                    del self._unfinished[take]

    def _python_facts(self, own: str, call: Call, inputs: dict[str, Take]) -> dict[str, Any]:
        """Its Python, and the route of each file that this reads. Only the page knows the host."""
        names, routes = {}, {}
        for argument, take in inputs.items():
            names[argument] = name = f"take-{take.folder.name[:8]}{take.file.suffix}"
            routes[name] = f"/takes/{take.folder.name}/file"
        if isinstance(call.arguments.get("score"), Score):  # with a lane muted: the take's own
            names["score"] = name = f"take-{own[:8]}.mid"
            routes[name] = f"/takes/{own}/download?kind=mid"
        return {"python": self.runner.python(call, names), "files": routes}


def _keep_authorship(source: Take, outputs: Outputs) -> None:
    """`redo` spares the notes that a user gave. A score with a lane muted is no more theirs now."""
    given = [name for name in read_recipe(source.sound())["also"] if name in NOTE_FILES]
    for output in outputs.values():
        for recipe in output.recipes or ():
            recipe["also"] = [name for name in recipe["also"] if name not in NOTE_FILES] + given


def _checked_input(field: str, take: Take | None) -> Take:
    role = {"melody": "tune", "like": "source", "midi": "MIDI file"}.get(field, field)
    if take is None:
        raise MissingInput(
            f"The server no longer has the {role}. If that was a file of yours, upload it again."
        )
    if field != "melody" and ("tune" in take.facts) != (field == "midi"):
        raise ValueError(f"The {role} must be {'MIDI' if field == 'midi' else 'a recording'}.")
    return take
