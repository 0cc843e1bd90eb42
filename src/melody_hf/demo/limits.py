"""What a visitor may ask of a shared server, and how they are refused."""

import contextlib
import html
from collections.abc import Iterator
from pathlib import Path

import gradio as gr

from melody_hf.audio.decode import AudioFile
from melody_hf.audio.read import Audio, load_audio

NEW_SECONDS = 60
UPLOAD_SECONDS = 120
UPLOAD_MEGABYTES = 50
UPLOAD_RATES = (8_000, 96_000)
PROMPT_CHARACTERS = 500
STEPS = 50
QUEUE_SIZE = 32
RADIO_LISTENERS = 3
RADIO_MINUTES = 10
FILE_MINUTES = 60


@contextlib.contextmanager
def refusals() -> Iterator[None]:
    """Show the visitor what was wrong with their input.

    Any other error stays in the server's log.
    """
    try:
        yield
    except gr.Error:  # a ValueError that is ready to show, such as ZeroGPU's on its quota
        raise
    except (ValueError, FloatingPointError) as error:
        # Gradio renders the message as HTML, and it may quote the visitor.
        raise gr.Error(html.escape(str(error), quote=False), print_exception=False) from error


def checked_prompt(text: str | None) -> str | None:
    if text and len(text) > PROMPT_CHARACTERS:
        raise ValueError(
            f"The prompt has {len(text):,} characters. Shorten it to {PROMPT_CHARACTERS} or fewer."
        )
    return (text or "").strip() or None


def read_upload(path: str | None) -> Audio:
    """A small file can unpack to gigabytes, so its form is checked first.

    Errors do not name the server's folders.
    """
    if path is None:
        raise ValueError("There is no clip to edit. Upload one, or generate one first.")
    try:
        content = Path(path).read_bytes()
    except OSError:
        raise ValueError(
            f"The clip is gone: files are kept for {FILE_MINUTES} minutes. Upload it again."
        ) from None
    low, high = UPLOAD_RATES
    with AudioFile(content, "the clip") as file:
        if not low <= file.sample_rate <= high or len(next(file.blocks())) > 2:
            raise ValueError(
                f"The clip must be mono or stereo, at {low // 1000} to {high // 1000} kHz. "
                "Convert it."
            )
    return load_audio({"bytes": content, "path": "the clip"}, UPLOAD_SECONDS)
