"""The public routes, one for each verb. Their parameters are named as the pipeline's are."""

import html
import inspect
import re
import secrets
import tempfile
import zipfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NoReturn

import gradio as gr

from melody_hf.audio.read import Audio
from melody_hf.checks import NOTE_FILES
from melody_hf.demo import limits
from melody_hf.demo.orders import EDITS, FIELDS, STRUCTURED, Call, call_of
from melody_hf.demo.picture import spectrogram
from melody_hf.demo.radio import Radio
from melody_hf.demo.runner import Outputs, PipelineRunner, Progress, generator_of
from melody_hf.demo.store import TakeStore
from melody_hf.music.plan import MIDI_SUFFIXES
from melody_hf.notices import collected
from melody_hf.options import OPTIONS
from melody_hf.pipeline.formats import plain_format

Clip = tuple[str, str, str]  # the file, its picture, and Python that makes the same
PROGRESS = gr.Progress()  # Gradio finds the request that it belongs to
RECORDINGS = ("audio", "reference_audio")
FILES = (*RECORDINGS, *NOTE_FILES, "like")
GIVE_A_LENGTH = (*NOTE_FILES, "like", "bars", "form")
_INPUT = {"audio": inspect.Parameter.empty}
_EDIT = {**_INPUT, "prompt": None}
_SAMPLING = dict.fromkeys(
    ("seed", "negative_prompt", "num_inference_steps", "guidance_scale", "temperature")
)
_SHARED = dict.fromkeys(name for name in OPTIONS if name in (*FIELDS, *FILES))
_PIECE = dict.fromkeys(("prompt", "audio_duration", "bpm", "loop", "reference_audio"))
_PIECE |= {**_SAMPLING, "sample_rate": None, "channels": None} | _SHARED
# Each route's parameters with their defaults. Clients rely on the order of those before `_SHARED`.
ROUTES: dict[str, dict[str, Any]] = {
    "generate": _PIECE,
    "extend": {**_EDIT, "seconds": 10, **_SAMPLING, "side": None} | _SHARED,
    "inpaint": {**_EDIT, "start": 3, "end": 6, **_SAMPLING, "regions": None} | _SHARED,
    "vary": {**_EDIT, "strength": 0.5, **_SAMPLING} | _SHARED,
    "fit": _INPUT | dict.fromkeys(("seconds", "loop", "bridge", "seed")),
    "accompany": {**_EDIT, "mix": None, **_SAMPLING} | _SHARED,
    "layers": _PIECE,
    "plan": _PIECE,
    "analyze": _INPUT,
}
STREAM = {"prompt": "lo-fi hip hop", **_SAMPLING} | _SHARED
PLANNING = ("plan", "analyze")  # these return a plan's file, and the others a `Clip`


def component_of(name: str, default: Any) -> Any:
    """A hidden input, which tells Gradio a parameter's type and default."""
    if name in FILES:
        return gr.Audio(label=name, type="filepath") if name in RECORDINGS else gr.File(label=name)
    if name in STRUCTURED:
        return gr.JSON(label=name)
    kind = FIELDS["seconds" if name == "audio_duration" else name].kind
    if kind == "switch":
        return gr.Checkbox(None, label=name)
    return gr.Textbox(default, label=name) if kind == "text" else gr.Number(default, label=name)


def route(verb: str, runner: PipelineRunner, store: TakeStore) -> Callable[..., Clip | str]:
    def answer(*values: Any) -> Clip | str:
        given = dict(zip(ROUTES[verb], values[:-1], strict=True))
        make = make_plan if verb in PLANNING else make_clip
        return make(verb, given, runner, store, progress=values[-1])

    _sign(answer, ROUTES[verb] | {"progress": PROGRESS})
    method = getattr(runner.pipe, "__call__" if verb == "generate" else verb)
    answer.__doc__ = (inspect.getdoc(method) or "").partition("\n")[0]
    return answer


def stream_route(runner: PipelineRunner, radio: Radio) -> Callable[..., Iterator[Any]]:
    def answer(*values: Any) -> Iterator[Any]:
        """Play until /stop is called, the client leaves or the time is up.

        Returns an HLS playlist and a status.
        """
        call = _checked_call("stream", dict(zip(STREAM, values[:-1], strict=True)), runner)
        yield from radio.stream(call.arguments | {"generator": generator_of(call)}, values[-1])

    _sign(answer, STREAM | {"request": None})
    answer.__annotations__["request"] = gr.Request
    return answer


def _sign(answer: Any, defaults: dict[str, Any]) -> None:
    """Gradio reads the names from the signature, and fills in a `progress` or a `request`."""
    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    parameters = [inspect.Parameter(name, kind, default=x) for name, x in defaults.items()]
    answer.__signature__ = inspect.Signature(parameters)


def make_clip(
    verb: str, given: dict[str, Any], runner: PipelineRunner, store: TakeStore, progress: Progress
) -> Clip:
    call = _checked_call(verb, given, runner)
    store.tidy()
    outputs, notices = runner.run(call, progress)
    _tell(notices)
    path, mix = _save(outputs, _new_path(store, call.arguments.get("prompt"))), outputs["mix"]
    picture, audio = path.with_suffix(".webp"), Audio(mix["audios"][0], mix["sample_rate"])
    spectrogram(audio, call.changed).save(picture, method=0)  # the quickest
    names = {name: each.name for name, each in call.arguments.items() if isinstance(each, Path)}
    return str(path), str(picture), runner.python(call, names)


def make_plan(
    verb: str, given: dict[str, Any], runner: PipelineRunner, store: TakeStore, progress: Progress
) -> str:
    if verb == "analyze":
        with limits.refusals(), runner.busy:
            plan = runner.pipe.analyze(limits.read_upload(Path(given["audio"] or _no_clip())))
    else:
        plan, notices = runner.plan(_checked_call(verb, given, runner), progress)
        _tell(notices)
    return str(plan.save(_new_path(store, given.get("prompt")).with_suffix(".toml")))


@limits.refusals()
def _checked_call(verb: str, given: dict[str, Any], runner: PipelineRunner) -> Call:
    given = {name: value for name, value in given.items() if value not in (None, "")}
    if verb in EDITS and "audio" not in given:
        _no_clip()
    if given.get("bpm") == 0:  # which stands for any tempo
        del given["bpm"]
    if verb not in EDITS:
        given = _with_usual(verb, given, runner)
    files = {name: Path(given.pop(name)) for name in FILES if name in given}
    lengths = {
        name: limits.read_upload(path).seconds
        for name, path in files.items()
        if name not in NOTE_FILES or path.suffix.lower() not in (*MIDI_SUFFIXES, ".toml")
    }
    with collected() as notices:
        call = call_of(verb if verb in EDITS else "generate", given, files, lengths.get("audio", 0))
    _tell(notices)
    return runner.checked(call if verb == "generate" else call._replace(method=verb))


def _with_usual(verb: str, given: dict[str, Any], runner: PipelineRunner) -> dict[str, Any]:
    """The length and format that clients rely on, whatever the prompt and the model."""
    own = {"seconds" if name == "audio_duration" else name: x for name, x in given.items()}
    usual = {} if "like" in given else plain_format(runner.pipe.vae)._asdict()
    if verb != "stream" and not given.keys() & GIVE_A_LENGTH:
        usual["seconds"] = limits.USUAL_SECONDS
    return own | {name: value for name, value in usual.items() if name not in own}


def _no_clip() -> NoReturn:
    raise ValueError("There is no clip. Upload one, or generate one first.")


def _tell(notices: Iterable[str]) -> None:
    for notice in notices:
        gr.Warning(html.escape(notice, quote=False))


def _new_path(store: TakeStore, prompt: str | None) -> Path:
    """With no suffix, in a folder that nobody can guess."""
    words = re.findall(r"[a-z0-9]+", (prompt or "").lower())
    folder = tempfile.mkdtemp(dir=store.cache, prefix=secrets.token_hex(8))
    return Path(folder, "-".join(words)[:40].strip("-") or "music")


def _save(outputs: Outputs, stem: Path) -> Path:
    """A WAV; or of layers, a ZIP with one for each part."""
    if len(outputs) == 1:
        return outputs["mix"].save(stem.with_suffix(".wav"))[0]
    with zipfile.ZipFile(path := stem.with_suffix(".zip"), "w") as archive:
        for part in [name for name in outputs if name != "mix"]:
            [file] = outputs[part].save(stem.with_name(f"{part}.wav"))
            archive.write(file, file.name)
    return path
