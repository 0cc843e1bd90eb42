"""Starting and stopping the demo."""

import contextlib
import copy
import os
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import gradio as gr

from melody_hf.demo import limits, zero_gpu
from melody_hf.demo.page import build_page
from melody_hf.demo.radio import Radio
from melody_hf.demo.studio import Studio
from melody_hf.pipeline.melody import MeLoDyPipeline

CSS = """
.app { max-width: 1200px !important; padding-inline: clamp(8px, 2vw, 32px) !important; }
#about .html-container { padding: 0; }
.tab-container button { padding-inline: clamp(8px, 2vw, 16px) !important; }
"""
CLOSING_SECONDS = 20
SESSIONS = (
    100  # Gradio would remember the last 10,000 visitors' inputs, and the page needs none of them
)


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
            studio = Studio(pipe.to("cuda"), folder, lora, spaces.GPU)
        else:
            radio, studio = Radio(pipe), Studio(pipe, folder, lora)
        page, earlier = build_page(studio, radio), set(threading.enumerate())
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
        )
        try:
            yield page
        finally:
            page.close(verbose=False)
            _await_workers(set(threading.enumerate()) - earlier)


def _await_workers(threads: set[threading.Thread]) -> None:
    """Gradio runs our functions on daemon threads, and Python aborts if it exits while one of them
    is inside torch.
    """
    deadline = time.monotonic() + CLOSING_SECONDS
    for thread in threads:
        if thread.name.startswith("AnyIO"):
            thread.join(max(0, deadline - time.monotonic()))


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
