"""The page's takes: accepting an order or an upload, making the take, and saying how it stands.

The browser keeps the list, and makes up each take's id. Nobody else can guess one.
"""

import dataclasses
import html
import logging
import threading
import time
from collections.abc import Iterable
from typing import Any

import gradio as gr
import numpy as np

from melody_hf.analysis.harmony import analyze
from melody_hf.audio.channels import to_mono, with_channels
from melody_hf.audio.read import Audio
from melody_hf.audio.resample import resample
from melody_hf.demo import limits
from melody_hf.demo.orders import Order
from melody_hf.demo.performer import Call, Performance, Performer
from melody_hf.demo.picture import strip
from melody_hf.demo.shelf import CHANNELS, RATE, Shelf, TakeFolder
from melody_hf.music.chords import Chord
from melody_hf.music.keys import parse_key
from melody_hf.music.plan import Plan, chords_in_beats, plan_to_text
from melody_hf.notices import collected
from melody_hf.pipeline.compatibility import check_follows_plan
from melody_hf.planning.constraints import ARGUMENTS, check_constraints

logger = logging.getLogger(__name__)

FORGOTTEN_SECONDS = 120  # a waiting take that no page has asked about gives up its place
PROGRESS_SECONDS = 0.4


@dataclasses.dataclass
class Progress:
    """Kept in the take's folder, which ZeroGPU's process shares."""

    folder: TakeFolder
    written: float = 0.0

    def __call__(self, share: float) -> None:
        if time.monotonic() - self.written > PROGRESS_SECONDS:
            self.folder.update(progress=share)
            self.written = time.monotonic()


class Studio:
    def __init__(self, performer: Performer, shelf: Shelf) -> None:
        self.performer, self.shelf = performer, shelf
        self._waiting: dict[str, float] = {}  # in order, each with when it was last asked about
        self._working: set[str] = set()
        self._lock = threading.Lock()
        self.converting = threading.Lock()  # one upload or download at a time bounds the memory

    def tidy(self) -> None:
        with self._lock:
            busy = {*self._waiting, *self._working}
        self.shelf.tidy(busy)

    def accept(self, take: str, order: Order) -> None:
        """Check the order, and give it a place in the line. Sending it twice does no harm."""
        with collected():  # they come again
            self._prepared(order)
        with self._lock:
            for other, asked in list(self._waiting.items()):
                if time.monotonic() - asked > FORGOTTEN_SECONDS:
                    del self._waiting[other]
                    self.shelf[other].remove()
            if (self.shelf[take].read() or {}).get("state") not in (None, "failed"):
                return
            if len(self._waiting) >= limits.QUEUE_SIZE:
                raise ValueError(f"{limits.QUEUE_SIZE} takes are waiting. Try again in a minute.")
            self.shelf[take].remove()
            self.shelf[take].write({"state": "waiting", "order": order.model_dump()})
            self._waiting[take] = time.monotonic()

    def status(self, takes: Iterable[str]) -> dict[str, Any]:
        """Of each take, None if it is unknown. If we are `idle`, a waiting take lost its event."""
        answers: dict[str, Any] = {}
        for take in takes:
            folder = self.shelf[take]
            if facts := folder.read():
                facts = {n: x for n, x in facts.items() if n not in ("order", "output")}
                facts["frames"] = folder.frames()
            with self._lock:
                if facts and take in self._waiting:
                    self._waiting[take] = time.monotonic()
                    facts["ahead"] = list(self._waiting).index(take) + self.performer.busy.locked()
            answers[take] = facts
        return {"takes": answers, "idle": not (self._working or self.performer.busy.locked())}

    def work(self, event: gr.EventData) -> None:
        """Make a waiting take. As an event of Gradio's, it has the visitor's quota on ZeroGPU."""
        take = str(event.take)
        with self._lock:
            if self._waiting.pop(take, None) is None:
                return
            self._working.add(take)
        folder = self.shelf[take]
        try:
            folder.update(state="working")
            self.tidy()
            self._make(folder, Order(**(folder.read() or {})["order"]))
        except gr.Error as error:
            folder.update(state="failed", error=html.unescape(error.message))
        except Exception:
            logger.exception("A take failed.")
            folder.update(
                state="failed", error="The server failed. Try again, or change something."
            )
        finally:
            self._working.discard(take)
            self.tidy()

    def cancel(self, take: str) -> None:
        """Only a take that still waits."""
        with self._lock:
            if self._waiting.pop(take, None) is not None:
                self.shelf[take].remove()

    def upload(self, take: str, name: str, content: bytes, is_tune: bool) -> None:
        """A recording becomes a take. A tune is kept as it came, for `melody`."""
        folder = self.shelf[take]
        with self.converting, collected() as notices:
            if folder.read():
                return
            facts: dict[str, Any] = {"state": "done", "name": name}
            folder.path.mkdir(exist_ok=True)
            try:
                facts |= _keep_tune(folder, content) if is_tune else _keep_clip(folder, content)
            except BaseException:
                folder.remove()
                raise
            folder.write(facts | {"notices": limits.for_visitors(notices, folder.path)})
        self.tidy()

    def _prepared(self, order: Order) -> tuple[dict[str, Any], float]:
        """The arguments without the files, and the source's length."""
        wanted = {"source": order.source, "reference": order.reference, "tune": order.melody}
        for role, take in wanted.items():
            if take is None:
                continue
            facts = self.shelf[take].read() or {}
            if facts.get("state") != "done" or ("tune" in facts) != (role == "tune"):
                raise ValueError(f"The server no longer has the {role}. Make or upload it again.")
            self.shelf[take].touch()
        seconds = self.shelf[order.source].frames() / RATE if order.source else 0.0
        arguments = order.arguments(seconds)
        asked = [name for name in ARGUMENTS if name in arguments]
        asked += ["melody"] * bool(order.melody) + ["layers"] * order.layers
        check_follows_plan(self.performer.pipe.lm.config, asked)
        return arguments, seconds

    @limits.refusals()
    def _make(self, folder: TakeFolder, order: Order) -> None:
        arguments, source_seconds = self._prepared(order)
        files, names = self._files(order)
        verb = "layers" if order.layers else "__call__" if order.verb == "generate" else order.verb
        if order.source is None:
            arguments |= {"sample_rate": RATE, "channels": CHANNELS}
        changed, seed = order.changed(source_seconds), int(order.seed)
        seconds = changed[1] - changed[0] if changed else source_seconds or order.seconds
        early = (
            {"callback_on_audio": folder.append} if verb == "__call__" and not order.loop else {}
        )
        call = Call(verb, arguments | files | early, seed, seconds, Progress(folder))
        facts = _keep_performance(folder, self.performer.perform(call))
        python = self.performer.python(verb, names | arguments, seed)
        folder.update(state="done", changed=changed, python=python, **facts)

    def _files(self, order: Order) -> tuple[dict[str, Any], dict[str, str]]:
        """As the pipeline takes them, and as the Python names them."""
        clips = {"audio": order.source, "reference_audio": order.reference}
        files: dict[str, Any] = {
            role: Audio(self.shelf[take].samples(), RATE) for role, take in clips.items() if take
        }
        names = {role: "source.wav" if role == "audio" else "reference.wav" for role in files}
        if order.melody:
            facts = self.shelf[order.melody].read() or {}
            files["melody"] = self.shelf[order.melody].tune.with_suffix(facts["tune"])
            names["melody"] = facts["name"]
        return files, names


def _keep_tune(folder: TakeFolder, content: bytes) -> dict[str, Any]:
    suffix = ".mid" if b"MThd" in content[:32] else ".audio"
    if suffix == ".audio":
        limits.read_clip(content, "the tune")
    path = folder.tune.with_suffix(suffix)
    path.write_bytes(content)
    try:
        tune = check_constraints({"melody": path}).melody
    except ValueError as error:
        raise ValueError(*limits.for_visitors([str(error)], folder.path)) from None
    assert tune is not None
    if tune.notes[-1].start > limits.TUNE_BEATS:
        raise ValueError(f"The tune is longer than {limits.TUNE_BEATS} beats. Cut it shorter.")
    return {"tune": suffix, "notes": len(tune.notes)}


def _keep_clip(folder: TakeFolder, content: bytes) -> dict[str, Any]:
    clip = limits.read_clip(content, "the clip")
    samples = with_channels(resample(clip.samples, clip.sample_rate, RATE), CHANNELS)
    samples = samples / max(1.0, np.abs(samples).max())
    folder.store(samples)
    strip(Audio(samples, RATE)).save(folder.picture)
    return _drawn(analyze(to_mono(clip)))


def _keep_performance(folder: TakeFolder, performance: Performance) -> dict[str, Any]:
    outputs, first = performance.outputs, next(iter(performance.outputs.values()))
    sounds = {name: np.asarray(output.audios[0]) for name, output in outputs.items()}
    sounds["mix"] = np.sum(list(sounds.values()), 0)
    for name, samples in sounds.items():
        folder.store(samples, name)
    strip(Audio(sounds["mix"], RATE)).save(folder.picture)
    own = {name: first.get(name) for name in ("prompts", "seeds", "bpms", "model", "recipes")}
    return _drawn(first.plans[0] if first.plans else Plan(bpm=(first.bpms or [None])[0])) | {
        "loop_start": first.loop_starts[0] if first.loop_starts else None,
        "layers": [name for name in outputs if name != "mix"],
        "notices": limits.for_visitors(performance.notices, folder.path),
        "output": own,
    }


def _drawn(plan: Plan) -> dict[str, Any]:
    """What the page shows of a plan. Spans are [start, end, name], in seconds."""
    facts = {"bpm": plan.bpm, "key": plan.key, "time_signature": plan.time_signature}
    if not (plan.bpm and plan.duration):
        return facts
    key, beat = parse_key(plan.key) if plan.key else None, 60 / plan.bpm
    chords: list[list[Any]] = []
    for start, end, chord in chords_in_beats(plan):
        name = chord.name(key) if isinstance(chord, Chord) else ""
        if not chords or chords[-1][2] != name:
            chords.append([plan.first_beat + start * beat, 0, name])
        chords[-1][1] = plan.first_beat + end * beat
    # Played again, an edit's or an upload's plan is a piece of its own, and starts at once.
    own = dataclasses.replace(plan, first_beat=min(0.0, plan.first_beat))
    return facts | {
        "sections": [[each.start, each.end, each.name] for each in plan.sections if each.name],
        "chords": [span for span in chords if span[2]],
        "plan": plan_to_text(own),
    }
