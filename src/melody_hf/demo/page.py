"""The layout, and what each control calls."""

import html
import os
from collections.abc import Callable
from typing import Any

import gradio as gr

from melody_hf.demo import limits
from melody_hf.demo.radio import Radio
from melody_hf.demo.studio import Studio

EXAMPLES = [
    "smoky jazz piano",
    "driving techno",
    "gentle harp",
    "reggae",
    "8-bit chiptune",
    "slow string quartet",
]
MINI = (
    "This small model learned from synthesized music: it plays mono instrumentals in common "
    "genres and on solo instruments, and knows no singing, artists or songs."
)
FINE_PRINT = (
    f"Up to {limits.NEW_SECONDS} s at a time. Uploads: mono or stereo, up to "
    f"{limits.UPLOAD_SECONDS} s and {limits.UPLOAD_MEGABYTES} MB. Uploads and results are deleted "
    f"after about {limits.FILE_MINUTES} minutes."
)
BLANK = ""  # a number field shows None as 0
# One clip already uses every core.
ONE_AT_A_TIME = {"concurrency_id": "studio", "concurrency_limit": 1}


def build_page(studio: Studio, radio: Radio) -> gr.Blocks:
    with gr.Blocks(
        title="MeLoDy",
        analytics_enabled=os.environ.get("GRADIO_ANALYTICS_ENABLED") == "True",
        delete_cache=(60, 60 * limits.FILE_MINUTES),
    ) as page:
        gr.HTML(f"<h1>MeLoDy</h1><p>{html.escape(_about(studio))}</p>", elem_id="about")
        with gr.Tabs(overflow_behavior="wrap"):
            with gr.Tab("Generate"):
                generated, generations = _generate_tab(studio)
            edits = [_edit_tab(studio, verb) for verb in ("extend", "inpaint", "vary")]
            with gr.Tab("Radio"):
                _radio_tab(radio)
        gr.Markdown(f"<small>{FINE_PRINT}</small>")

        sources = [source for source, _, _ in edits]
        for event in generations:
            _copy(event.success, generated, sources)
        for source, result, event in edits:  # its own tab keeps the input, for another try
            _copy(event.success, result, [other for other in sources if other is not source])
    return page.queue(max_size=limits.QUEUE_SIZE, api_open=False)


def _about(studio: Studio) -> str:
    name = studio.pipe.name or "an untrained model"
    about = (
        MINI
        if name == "melody-mini"
        else f"Mono music from a prompt or a clip, with no lyrics, played by {name}."
    )
    return f"{about} With the LoRA {studio.lora}." if studio.lora else about


def _generate_tab(studio: Studio) -> tuple[gr.Audio, list[Any]]:
    with gr.Row():
        with gr.Column():
            prompt = _prompt("Prompt", placeholder="Name a genre, an instrument or a mood")
            examples = gr.Examples(EXAMPLES, prompt, label="Or click one", api_visibility="private")
            button = gr.Button("Generate", variant="primary")
            duration = gr.Slider(1, limits.NEW_SECONDS, 10, step=1, label="Duration (s)")
            with gr.Row():
                bpm = gr.Number(
                    BLANK,
                    label="Tempo, bpm",
                    placeholder="Any",
                    visible=studio.pipe.lm.config.beat_clock,
                    min_width=90,
                )
                seed = _seed()
                loop = gr.Checkbox(label="Loop", info="In whole bars", min_width=90)
            with gr.Accordion("Follow the style of a clip", open=False):
                reference = _upload("Reference clip")
            inputs = [prompt, duration, bpm, loop, reference, seed, *_advanced(studio)]
        with gr.Column():
            outputs = _result("generate")
    call = {
        "fn": studio.generate,
        "inputs": inputs,
        "outputs": outputs,
        "show_progress_on": outputs[0],
    }
    call |= ONE_AT_A_TIME | {"scroll_to_output": True}
    return outputs[0], [
        gr.on([button.click, prompt.submit], api_name="generate", **call),
        examples.load_input_event.then(api_visibility="private", **call),
    ]


def _edit_tab(studio: Studio, verb: str) -> tuple[gr.Audio, gr.Audio, Any]:
    """The tab's input, its result, and the event that makes one from the other."""
    with gr.Tab(verb.title()), gr.Row():
        with gr.Column():
            source = _upload("Your last result, or an upload", elem_id=f"{verb}-source")
            prompt = _prompt(
                "Prompt (optional)", placeholder="Leave empty to keep the clip's style"
            )
            with gr.Row():
                controls, seed = _edit_controls(verb), _seed()
            button = gr.Button(verb.title(), variant="primary")
            inputs = [source, prompt, *controls, seed, *_advanced(studio)]
        with gr.Column():
            outputs = _result(verb)
            _copy(
                gr.Button(f"Use this result as the clip to {verb}", size="md").click,
                outputs[0],
                [source],
            )
    call = {
        "api_name": verb,
        "show_progress_on": outputs[0],
        "scroll_to_output": True,
    } | ONE_AT_A_TIME
    return (
        source,
        outputs[0],
        gr.on([button.click, prompt.submit], getattr(studio, verb), inputs, outputs, **call),
    )


def _edit_controls(verb: str) -> list[Any]:
    if verb == "extend":
        return [gr.Slider(1, limits.NEW_SECONDS, 10, step=1, label="Seconds to add", scale=2)]
    if verb == "inpaint":
        return [
            gr.Number(at, label=label, step=0.1, min_width=90)
            for label, at in (("From (s)", 3), ("To (s)", 6))
        ]
    return [
        gr.Slider(
            0, 1, 0.5, step=0.05, label="Strength", info="At 0 it stays nearly the same", scale=2
        )
    ]


def _radio_tab(radio: Radio) -> None:
    about = "Edit it while the music plays, and the music follows. "
    about += f"A stream lasts {limits.RADIO_MINUTES} minutes."
    prompt = _prompt("What to play", value="lo-fi hip hop", info=about)
    with gr.Row():
        play, stop = (
            gr.Button("Play", variant="primary", min_width=90),
            gr.Button("Stop", min_width=90),
        )
    player = gr.Audio(
        label="Radio", streaming=True, autoplay=True, interactive=False, buttons=[], elem_id="radio"
    )
    status = gr.Textbox(label="Status", interactive=False)
    # `Radio` counts its own listeners.
    quiet = {"show_progress": "hidden", "concurrency_limit": None}
    play.click(
        radio.stream, prompt, [player, status], api_name="stream", trigger_mode="multiple", **quiet
    )
    # These two pass the queue, so that they work when it is full.
    prompt.change(
        radio.steer, prompt, api_name="steer", queue=False, trigger_mode="always_last", **quiet
    )
    stop.click(radio.stop, api_name="stop", queue=False, **quiet)
    stop.click(
        None, js="() => document.querySelectorAll('#radio audio').forEach(audio => audio.pause())"
    )


def _prompt(label: str, **options: Any) -> gr.Textbox:
    return gr.Textbox(label=label, max_length=limits.PROMPT_CHARACTERS, max_lines=1, **options)


def _seed() -> gr.Number:
    return gr.Number(BLANK, label="Seed", placeholder="Any", min_width=90)


def _upload(label: str, **options: Any) -> gr.Audio:
    return gr.Audio(label=label, type="filepath", sources=["upload"], buttons=[], **options)


def _advanced(studio: Studio) -> list[Any]:
    steps, guidance = studio.defaults.num_inference_steps, studio.defaults.guidance_scale
    with gr.Accordion("Advanced", open=False):
        return [
            _prompt("Negative prompt", placeholder="What to steer away from"),
            gr.Slider(
                1, max(limits.STEPS, steps), steps, step=1, precision=0, label="Diffusion steps"
            ),
            gr.Slider(0, max(8, guidance), guidance, step=0.1, label="Guidance"),
            gr.Slider(
                0,
                max(2, studio.defaults.temperature),
                studio.defaults.temperature,
                step=0.05,
                label="Temperature",
            ),
        ]


def _result(verb: str) -> list[Any]:
    return [
        gr.Audio(
            label="Result",
            interactive=False,
            autoplay=True,
            buttons=["download"],
            elem_id=f"{verb}-result",
        ),
        gr.Image(
            label="Spectrogram",
            show_label=False,
            interactive=False,
            buttons=[],
            elem_id=f"{verb}-picture",
        ),
        gr.Code(
            label="The same in Python",
            language="python",
            interactive=False,
            wrap_lines=True,
            show_line_numbers=False,
        ),
    ]


def _copy(trigger: Callable[..., Any], result: gr.Audio, sources: list[gr.Audio]) -> None:
    """In the browser, so that the server keeps nothing of a visitor."""
    value = "clip" if len(sources) == 1 else f"Array({len(sources)}).fill(clip)"
    trigger(None, result, sources, js=f"clip => {value}", api_visibility="private")
