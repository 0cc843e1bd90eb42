"""Starting and stopping the demo."""

import contextlib
import copy
import os
import sys
import tempfile
import threading
import time
import traceback
from collections.abc import Iterator
from pathlib import Path

import gradio as gr

from melody_hf.demo import limits, zero_gpu
from melody_hf.demo.api import Api
from melody_hf.demo.page import build_page
from melody_hf.demo.performer import Performer
from melody_hf.demo.radio import Radio
from melody_hf.demo.shelf import Shelf
from melody_hf.demo.studio import Studio
from melody_hf.demo.web import studio_routes
from melody_hf.pipeline.melody import MeLoDyPipeline

CSS = """
.app { max-width: 1200px !important; padding-inline: clamp(8px, 2vw, 32px) !important; }
#studio { color-scheme: light; }
.dark #studio { color-scheme: dark; }
"""
CLOSING_SECONDS, TIDYING_SECONDS = 20, 60
SESSIONS = 100  # Gradio would remember 10,000 visitors' inputs, and the page needs none of them


@contextlib.contextmanager
def serving(
    pipe: MeLoDyPipeline, lora: str | None = None, host: str | None = None, port: int | None = None
) -> Iterator[gr.Blocks]:
    """Serve in the background until the block ends. `lora` names the one that `pipe` has loaded."""
    pipe.set_progress_bar_config(disable=True)
    spaces = zero_gpu()
    with _private_cache() as folder:
        if spaces is not None:
            # The GPU is lent for one short call at a time, on the visitor's quota: not for a radio.
            radio = Radio(copy.deepcopy(pipe))
            performer = Performer(pipe.to("cuda"), lora, spaces.GPU)
        else:
            radio, performer = Radio(pipe), Performer(pipe, lora)
        studio = Studio(performer, Shelf(folder))
        page = build_page(studio, Api(studio), radio)
        page.launch(
            server_name=host,
            server_port=port,
            prevent_thread_lock=True,
            max_file_size=f"{limits.UPLOAD_MEGABYTES}mb",
            state_session_capacity=SESSIONS,
            enable_monitoring=False,
            run_history=False,  # it would list files that are soon deleted
            theme=gr.themes.Default(
                primary_hue="violet", font=["system-ui", "sans-serif"], font_mono=["monospace"]
            ),
            css=CSS,
            footer_links=["api"],
            ssr_mode=False,  # its Node server would stand in front of our routes
            app_kwargs={"routes": studio_routes(studio, radio)},
        )
        closed = threading.Event()
        threading.Thread(target=_keep_tidy, args=(studio, closed), daemon=True).start()
        try:
            yield page
        finally:
            closed.set()
            page.close(verbose=False)
            _await_workers()


def _keep_tidy(studio: Studio, closed: threading.Event) -> None:
    while not closed.wait(TIDYING_SECONDS):
        studio.tidy()


def _await_workers() -> None:
    """Gradio runs our functions on daemon threads, and Python aborts if it exits while one of them
    is inside torch. Joining them would also wait for the idle ones, which linger for ten seconds.
    """
    deadline = time.monotonic() + CLOSING_SECONDS
    while _any_is_working() and time.monotonic() < deadline:
        time.sleep(0.05)


def _any_is_working() -> bool:
    """Whether one of Gradio's threads is inside a function of this package."""
    workers = {thread.ident for thread in threading.enumerate() if thread.name.startswith("AnyIO")}
    return any(
        frame.f_globals.get("__name__", "").startswith("melody_hf.")
        for ident, innermost in sys._current_frames().items()
        if ident in workers
        for frame, _ in traceback.walk_stack(innermost)
    )


@contextlib.contextmanager
def _private_cache() -> Iterator[Path]:
    """Gradio serves any file in its cache, which by default all its apps on a machine share."""
    parent = os.environ.get("GRADIO_TEMP_DIR")
    if parent:
        Path(parent).mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix="melody-demo-", dir=parent or None) as folder:
        os.environ["GRADIO_TEMP_DIR"] = str(path := Path(folder).resolve())
        try:
            yield path
        finally:
            del os.environ["GRADIO_TEMP_DIR"]
            os.environ.update({"GRADIO_TEMP_DIR": parent} if parent else {})
