"""The Gradio app: our own page in one component, and the API's routes on hidden ones."""

import functools
import json
import os
from collections.abc import Callable
from typing import Any

import gradio as gr

from melody_hf.demo import api, limits
from melody_hf.demo.lanes import instruments_by_part
from melody_hf.demo.radio import Radio
from melody_hf.demo.runner import PipelineRunner
from melody_hf.demo.store import TakeStore
from melody_hf.demo.takes import TakeQueue
from melody_hf.demo.web import STATIC
from melody_hf.pipeline.following import arranges

KEPT = "Your takes stay on the computer that runs this demo, until you remove them."
EXPIRING = (
    f"The server deletes a take {limits.TAKE_HOURS} hours after you last use it, or sooner if it "
    "restarts or runs out of room. Download what you want to keep."
)
# One clip already uses every core.
ONE_AT_A_TIME = {"concurrency_id": "pipeline", "concurrency_limit": 1}
START = """
const base = `${window.gradio_config.root.replace(/\\/$/, "")}/ui`;
import(`${base}/static/main.js`).then(({ start }) =>
  start(element, base, %s, (take) => trigger("submit", { take })));
"""


class _Blocks(gr.Blocks):
    def validate_inputs(self, block_fn: Any, inputs: list[Any]) -> None:
        """A call by plain HTTP may leave out a route's last options, as Gradio's client may."""
        inputs += [None] * (len(block_fn.inputs) - len(inputs))


def build_page(queue: TakeQueue, radio: Radio) -> gr.Blocks:
    with _Blocks(
        title="MeLoDy",
        analytics_enabled=os.environ.get("GRADIO_ANALYTICS_ENABLED") == "True",
        delete_cache=(60, 60 * limits.FILE_MINUTES),
    ) as page:
        host = gr.HTML(
            html_template="<div></div>",
            js_on_load=START % json.dumps(_settings(queue.runner, queue.store.expires)),
            apply_default_css=False,
            elem_id="melody",
        )
        quiet = {"api_visibility": "private", "show_progress": "hidden"}
        host.submit(queue.work, trigger_mode="multiple", **quiet, **ONE_AT_A_TIME)
        with gr.Column(visible=False):
            component_of = functools.cache(api.component_of)  # each slows the page's start
            _clip_routes(queue.runner, queue.store, component_of)
            _radio_routes(queue.runner, radio, component_of)
    return page.queue(max_size=2 * limits.QUEUE_SIZE, api_open=False)


def _settings(runner: PipelineRunner, expires: bool) -> dict[str, Any]:
    """What the page needs to know of the model and the limits."""
    pipe, config = runner.pipe, runner.pipe.lm.config
    has_stereo = pipe.widener or pipe.vae.channels > 1
    sound = "Instrumental music" if has_stereo else "Mono instrumental music"
    about = f"{sound} from a prompt or a clip, played by {pipe.name or 'an untrained model'}"
    return {
        "markup": (STATIC / "page.html").read_text(encoding="utf-8"),
        "about": f"{about} with the LoRA {runner.lora}." if runner.lora else f"{about}.",
        "finePrint": (
            f"Pieces of up to {limits.PIECE_SECONDS} s; uploads of up to {limits.LONGEST_SECONDS} "
            f"s and {limits.UPLOAD_MEGABYTES} MB. Your list stays in this browser. "
            + (EXPIRING if expires else KEPT)
        ),
        "keepsTakes": not expires,
        "has": {
            "tempo": config.beat_clock,
            "plans": config.plan_tracks,
            "instruments": bool(config.plan_tracks and config.instruments),
            "scores": config.note_tracks,
            "arranger": arranges(pipe.components),
        },
        "instruments": instruments_by_part(config.instruments or []),
        "pieceSeconds": limits.PIECE_SECONDS,
        "promptCharacters": limits.PROMPT_CHARACTERS,
        "uploadMegabytes": limits.UPLOAD_MEGABYTES,
        "radioMinutes": limits.RADIO_MINUTES,
        "defaults": vars(runner.defaults),
    }


def _clip_routes(
    runner: PipelineRunner, store: TakeStore, component_of: Callable[..., Any]
) -> None:
    file = gr.File(label="Result")  # for an Audio, Gradio would start ffprobe on each result
    beside = [gr.Image(label="Spectrogram"), gr.Code(label="Python")]
    for verb, parameters in api.ROUTES.items():
        results = [file] if verb in api.PLANNING else [file, *beside]
        inputs = [component_of(name, default) for name, default in parameters.items()]
        answer = api.route(verb, runner, store)
        gr.Button().click(answer, inputs, results, api_name=verb, **ONE_AT_A_TIME)


def _radio_routes(runner: PipelineRunner, radio: Radio, component_of: Callable[..., Any]) -> None:
    prompt, *_ = inputs = [component_of(name, default) for name, default in api.STREAM.items()]
    stream = api.stream_route(runner, radio)
    outputs = [gr.Audio(label="Radio", streaming=True), gr.Textbox(label="Status")]
    # `Radio` counts its own listeners. The last two pass the queue, so they work when it is full.
    gr.Button().click(stream, inputs, outputs, api_name="stream", concurrency_limit=None)
    gr.Button().click(radio.steer, prompt, api_name="steer", queue=False, concurrency_limit=None)
    gr.Button().click(radio.stop, api_name="stop", queue=False, concurrency_limit=None)
