"""What a visitor may ask of a shared server, and how they are refused."""

import contextlib
import html
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import gradio as gr

from melody_hf.audio.decode import AudioFile
from melody_hf.audio.read import Audio, load_audio
from melody_hf.music.tunes import Tune

PIECE_SECONDS = 180
USUAL_SECONDS = 10
ADDED_SECONDS = 60  # by one extension
GUESSED_SECONDS = 60  # of a piece whose length only planning will tell
BRIDGE_SECONDS = 4  # the most new music that fitting needs
LONGEST_SECONDS = 300  # of an upload, and of an extended take, so that any result can be edited
UPLOAD_MEGABYTES = 100
UPLOAD_RATES = (8_000, 96_000)
PROMPT_CHARACTERS = 500
PLAN_CHARACTERS = 50_000
PIECE_BARS = 500  # more than fit at any tempo, and only slow planning would tell
TUNE_BEATS = 1000
STEPS = 50
COPIES = 4  # of which the API returns the best
REGIONS = 20
QUEUE_SIZE = 32
RADIO_LISTENERS = 3
RADIO_MINUTES = 10
FILE_MINUTES = 60  # of the API's uploads and results
TAKE_HOURS = 24  # since it was last used, where takes expire
DISK_MEGABYTES = 2000  # of all that expires
NO_STEREO = "This checkpoint's music"
REFUSED = "Refused"  # the title of an error that the same request would meet again
DISK_FAILED = "The server could not write to its disk, which may be full. Remove some takes."


@contextlib.contextmanager
def refusals(*files: Path) -> Iterator[None]:
    """Show the visitor what was wrong with their input, without the paths of `files`.

    Any other error stays in the server's log.
    """
    try:
        yield
    except gr.Error:  # a ValueError that is ready to show, such as ZeroGPU's on its quota
        raise
    except (ValueError, FloatingPointError) as error:
        message = without_paths(str(error), *files)
        # Gradio renders the message as HTML, and it may quote the visitor.
        text = html.escape(message, quote=False)
        raise gr.Error(text, title=REFUSED, print_exception=False) from error


def checked_text(
    text: str | None, name: str = "The prompt", most: int = PROMPT_CHARACTERS
) -> str | None:
    if text and len(text) > most:
        raise ValueError(f"{name} has {len(text):,} characters. Shorten it to {most:,} or fewer.")
    return (text or "").strip() or None


def check_length(what: str, seconds: float) -> None:
    """A loop of whole bars, or a plan's last chord, may run a little over."""
    if seconds > PIECE_SECONDS + 10:
        raise ValueError(
            f"{what} would last {seconds:.0f} s, and the limit is {PIECE_SECONDS} s. Shorten it."
        )


def check_tune(tune: Tune) -> None:
    if tune.notes[-1].start > TUNE_BEATS:
        raise ValueError(f"The tune is longer than {TUNE_BEATS} beats. Cut it shorter.")


def read_upload(path: Path) -> Audio:
    """Errors do not name the server's folders."""
    try:
        content = path.read_bytes()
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


def for_visitors(messages: Iterable[str], *files: Path) -> list[str]:
    """Without the server's paths, or what the page says once of a checkpoint with no stereo."""
    return [without_paths(each, *files) for each in messages if not each.startswith(NO_STEREO)]


def without_paths(message: str, *files: Path) -> str:
    for path in files:
        message = message.replace(str(path), "the take" if path.name == "mix.wav" else "the file")
    return re.sub("^the (?=file|take)", "The ", message)
