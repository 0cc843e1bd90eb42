"""What a visitor may ask of a shared server, and how they are refused."""

import contextlib
import html
import re
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import gradio as gr

from melody_hf.audio.decode import AudioFile
from melody_hf.audio.read import Audio, load_audio
from melody_hf.checks import check_count

PIECE_SECONDS = 180
USUAL_SECONDS = 10
ADDED_SECONDS = 60  # by one extension
API_SECONDS = 60  # of new music, by one call of a route
LONGEST_SECONDS = 300  # of an upload, and of an extended take, so that any result can be edited
UPLOAD_MEGABYTES = 100
UPLOAD_RATES = (8_000, 96_000)
PROMPT_CHARACTERS = 500
PLAN_CHARACTERS = 50_000
TUNE_BEATS = 1000
STEPS = 50
QUEUE_SIZE = 32
RADIO_LISTENERS = 3
RADIO_MINUTES = 10
FILE_MINUTES = 60  # of the API's uploads and results
TAKE_HOURS = 24  # since it was last used
DISK_MEGABYTES = 2000
NO_STEREO = "This checkpoint's music"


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


def checked_prompt(
    text: str | None, name: str = "prompt", most: int = PROMPT_CHARACTERS
) -> str | None:
    if text and len(text) > most:
        raise ValueError(
            f"The {name} has {len(text):,} characters. Shorten it to {most:,} or fewer."
        )
    return (text or "").strip() or None


def checked_seed(seed: Any) -> int:
    seed = secrets.randbelow(2**31) if seed in (None, "") else seed
    check_count("The seed", seed, 0, 2**53)  # a browser rounds anything larger
    return int(seed)


def check_length(what: str, seconds: float) -> None:
    """A loop of whole bars, or a plan's last chord, may run a little over."""
    if seconds > PIECE_SECONDS + 10:
        raise ValueError(
            f"{what} would last {seconds:.0f} s, and the limit is {PIECE_SECONDS} s. Shorten it."
        )


def check_extension(seconds: float, added: float) -> None:
    if seconds + added > LONGEST_SECONDS:
        raise ValueError(
            f"That would make {seconds + added:.0f} s, and the limit is {LONGEST_SECONDS} s. Add "
            "less, or start from a shorter clip."
        )


def read_upload(path: str | None) -> Audio:
    """Errors do not name the server's folders."""
    if path is None:
        raise ValueError("There is no clip to edit. Upload one, or generate one first.")
    try:
        content = Path(path).read_bytes()
    except OSError:
        raise ValueError(
            f"The clip is gone: files are kept for {FILE_MINUTES} minutes. Upload it again."
        ) from None
    return read_clip(content, "the clip")


def read_clip(content: bytes, name: str) -> Audio:
    """A small file can unpack to gigabytes, so its form is checked first."""
    low, high = UPLOAD_RATES
    with AudioFile(content, name) as file:
        if not low <= file.sample_rate <= high or len(next(file.blocks())) > 2:
            raise ValueError(
                f"{name.capitalize()} must be mono or stereo, at {low // 1000} to {high // 1000} "
                "kHz. Convert it."
            )
    return load_audio({"bytes": content, "path": name}, LONGEST_SECONDS)


def for_visitors(messages: list[str], folder: Path) -> list[str]:
    """Without the server's paths, or what the page says once of a checkpoint with no stereo."""
    path = re.compile(re.escape(str(folder)) + r"[\w/\\.-]*\w")
    return [path.sub("The file", each) for each in messages if not each.startswith(NO_STEREO)]
