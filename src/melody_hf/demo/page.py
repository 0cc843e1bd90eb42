"""The Gradio app: our own page in one component, and the API's routes on hidden ones."""

import json
import os
from typing import Any

import gradio as gr

from melody_hf.demo import limits
from melody_hf.demo.api import Api
from melody_hf.demo.radio import Radio
from melody_hf.demo.studio import Studio
from melody_hf.demo.web import STATIC
from melody_hf.sampling.settings import Settings

BLANK = ""  # a number field shows None as 0
# One clip already uses every core.
ONE_AT_A_TIME = {"concurrency_id": "studio", "concurrency_limit": 1}
START = """
const base = `${window.gradio_config.root.replace(/\\/$/, "")}/studio`;
import(`${base}/static/main.js`).then(({ start }) =>
  start(element, base, %s, (take) => trigger("submit", { take })));
"""


def build_page(studio: Studio, api: Api, radio: Radio) -> gr.Blocks:
    with gr.Blocks(
        title="MeLoDy",
        analytics_enabled=os.environ.get("GRADIO_ANALYTICS_ENABLED") == "True",
        delete_cache=(60, 60 * limits.FILE_MINUTES),
    ) as page:
        host = gr.HTML(
            html_template="<div></div>",
            js_on_load=START % json.dumps(_settings(studio)),
            apply_default_css=False,
            elem_id="studio",
        )
        quiet = {"api_visibility": "private", "show_progress": "hidden"}
        host.submit(studio.work, trigger_mode="multiple", **quiet, **ONE_AT_A_TIME)
        with gr.Column(visible=False):
            _clip_routes(api)
            _radio_routes(radio)
    return page.queue(max_size=2 * limits.QUEUE_SIZE, api_open=False)


def _settings(studio: Studio) -> dict[str, Any]:
    """What the page needs to know of the model and the limits."""
    performer, pipe = studio.performer, studio.performer.pipe
    sound = "Instrumental music" if pipe.widener else "Mono instrumental music"
    about = f"{sound} from a prompt or a clip, played by {pipe.name or 'an untrained model'}"
    return {
        "markup": (STATIC / "page.html").read_text(encoding="utf-8"),
        "about": f"{about} with the LoRA {performer.lora}." if performer.lora else f"{about}.",
        "finePrint": (
            f"Pieces of up to {limits.PIECE_SECONDS} s; uploads of up to {limits.LONGEST_SECONDS} "
            f"s and {limits.UPLOAD_MEGABYTES} MB. Your list stays in this browser. The server "
            f"keeps a take's sound for up to {limits.TAKE_HOURS} hours after you last use it."
        ),
        "has": {"plans": pipe.lm.config.plan_tracks, "tempo": pipe.lm.config.beat_clock},
        "promptCharacters": limits.PROMPT_CHARACTERS,
        "uploadMegabytes": limits.UPLOAD_MEGABYTES,
        "radioMinutes": limits.RADIO_MINUTES,
        "defaults": vars(performer.defaults),
    }


def _clip_routes(api: Api) -> None:
    """A route's parameters take their names from its function, and the rest from these."""
    prompt, clip = gr.Textbox(label="Prompt"), gr.Audio(label="Clip", type="filepath")
    seconds = gr.Slider(1, limits.API_SECONDS, 10, step=1, label="Seconds")
    shared = [gr.Number(BLANK, label="Seed"), *_sampling(api.performer.defaults)]
    results = [gr.Audio(label="Result"), gr.Image(label="Spectrogram"), gr.Code(label="Python")]
    tempo, loop = gr.Number(BLANK, label="Tempo"), gr.Checkbox(label="Loop")
    inputs = {
        "generate": [prompt, seconds, tempo, loop, clip],
        "extend": [clip, prompt, seconds],
        "inpaint": [clip, prompt, gr.Number(3, label="From"), gr.Number(6, label="To")],
        "vary": [clip, prompt, gr.Slider(0, 1, 0.5, label="Strength")],
    }
    form = [gr.Number(None, label=label, precision=0) for label in ("Sample rate", "Channels")]
    for verb, own in inputs.items():
        given = own + shared + (form if verb == "generate" else [])
        gr.Button().click(getattr(api, verb), given, results, api_name=verb, **ONE_AT_A_TIME)


def _sampling(defaults: Settings) -> list[Any]:
    steps, guidance = defaults.num_inference_steps, defaults.guidance_scale
    return [
        gr.Textbox(label="Negative prompt"),
        gr.Slider(1, max(limits.STEPS, steps), steps, step=1, precision=0, label="Diffusion steps"),
        gr.Slider(0, max(8, guidance), guidance, label="Guidance"),
        gr.Slider(0, max(2, defaults.temperature), defaults.temperature, label="Temperature"),
    ]


def _radio_routes(radio: Radio) -> None:
    prompt = gr.Textbox("lo-fi hip hop", label="What to play")
    outputs = [gr.Audio(label="Radio", streaming=True), gr.Textbox(label="Status")]
    # `Radio` counts its own listeners. The last two pass the queue, so they work when it is full.
    gr.Button().click(radio.stream, prompt, outputs, api_name="stream", concurrency_limit=None)
    gr.Button().click(radio.steer, prompt, api_name="steer", queue=False, concurrency_limit=None)
    gr.Button().click(radio.stop, api_name="stop", queue=False, concurrency_limit=None)
