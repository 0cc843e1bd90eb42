"""The four routes that make a clip. Their parameters are named as the pipeline's are."""

import html
import inspect
import re
import secrets
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gradio as gr
from PIL import Image

from melody_hf.audio.read import Audio
from melody_hf.demo import limits
from melody_hf.demo.orders import FIELDS, call_of
from melody_hf.demo.picture import spectrogram
from melody_hf.demo.runner import PipelineRunner
from melody_hf.demo.store import TakeStore
from melody_hf.pipeline.formats import plain_format

Result = tuple[str, Image.Image, str]  # the WAV file, its picture, and Python that makes the same
PROGRESS = gr.Progress()  # Gradio finds the request that it belongs to
FILES = ("audio", "reference_audio")
_EDIT = {"audio": inspect.Parameter.empty, "prompt": None}
_SAMPLING = dict.fromkeys(
    ("seed", "negative_prompt", "num_inference_steps", "guidance_scale", "temperature")
)
# Each route's parameters with their defaults. Clients rely on the order, so add only at the end.
ROUTES: dict[str, dict[str, Any]] = {
    "generate": {"prompt": None, "audio_duration": 10, "bpm": None, "loop": False}
    | {"reference_audio": None, **_SAMPLING, "sample_rate": None, "channels": None},
    "extend": {**_EDIT, "seconds": 10, **_SAMPLING},
    "inpaint": {**_EDIT, "start": 3, "end": 6, **_SAMPLING},
    "vary": {**_EDIT, "strength": 0.5, **_SAMPLING},
}


def component_of(name: str, default: Any) -> Any:
    """A hidden input, which tells Gradio a parameter's type and default."""
    if name in FILES:
        return gr.Audio(label=name, type="filepath")
    kind = FIELDS["seconds" if name == "audio_duration" else name].kind
    if kind == "switch":
        return gr.Checkbox(label=name)
    return gr.Textbox(label=name) if kind == "text" else gr.Number(default, label=name)


def route(verb: str, runner: PipelineRunner, store: TakeStore) -> Callable[..., Result]:
    """Gradio reads the parameters' names from its signature, and fills in `progress`."""

    def answer(*values: Any) -> Result:
        given = dict(zip(ROUTES[verb], values[:-1], strict=True))
        return make_clip(verb, given, runner, store, progress=values[-1])

    parameters = [
        inspect.Parameter(name, inspect.Parameter.POSITIONAL_OR_KEYWORD, default=default)
        for name, default in (ROUTES[verb] | {"progress": PROGRESS}).items()
    ]
    answer.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    method = getattr(runner.pipe, "__call__" if verb == "generate" else verb)
    answer.__doc__ = (inspect.getdoc(method) or "").partition("\n")[0]
    return answer


def make_clip(
    verb: str,
    given: dict[str, Any],
    runner: PipelineRunner,
    store: TakeStore,
    progress: Callable[[float], object],
) -> Result:
    files = {name: Path(path) for name in FILES if (path := given.pop(name, None))}
    with limits.refusals():
        if verb != "generate" and not files:
            raise ValueError("There is no clip to edit. Upload one, or generate one first.")
        lengths = {name: limits.read_upload(path).seconds for name, path in files.items()}
        if verb == "generate":
            seconds = given.pop("audio_duration", None)
            given["seconds"] = limits.USUAL_SECONDS if seconds in (None, "") else seconds
            given["bpm"] = given.get("bpm") or None  # 0 stands for any tempo
            for name, plain in plain_format(runner.pipe.vae)._asdict().items():
                if given[name] in (None, ""):  # clients rely on this, whichever model is served
                    given[name] = plain
        call = call_of(verb, given, files, lengths.get("audio", 0))
        if verb == "generate" and (call.seconds or 0) > limits.API_SECONDS:
            raise ValueError(f"audio_duration is over the limit of {limits.API_SECONDS} s.")
    store.tidy()
    outputs, notices = runner.run(call, progress)
    for notice in notices:
        gr.Warning(html.escape(notice, quote=False))
    words = re.findall(r"[a-z0-9]+", call.arguments.get("prompt", "").lower())
    stem, output = "-".join(words)[:40].strip("-") or "music", outputs["mix"]
    folder = tempfile.mkdtemp(dir=store.cache, prefix=secrets.token_hex(8))  # nobody can guess it
    [path] = output.save(Path(folder, f"{stem}.wav"))
    picture = spectrogram(Audio(output["audios"][0], output["sample_rate"]), call.changed)
    return str(path), picture, runner.python(call, {n: file.name for n, file in files.items()})
