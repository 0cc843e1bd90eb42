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
import torch

from melody_hf.demo import limits, zero_gpu
from melody_hf.demo.page import build_page
from melody_hf.demo.radio import Radio
from melody_hf.demo.runner import PipelineRunner
from melody_hf.demo.store import TakeStore
from melody_hf.demo.takes import TakeQueue
from melody_hf.demo.web import page_routes
from melody_hf.jobs.process import release_memory
from melody_hf.kernels.placement import place
from melody_hf.pipeline.melody import MeLoDyPipeline

CSS = """
.app { max-width: 1200px !important; padding-inline: clamp(8px, 2vw, 32px) !important; }
#melody { color-scheme: light; }
.dark #melody { color-scheme: dark; }
"""
CLOSING_SECONDS, TIDYING_SECONDS = 20, 60
SESSIONS = 100  # Gradio would remember 10,000 visitors' inputs, and the page needs none of them


@contextlib.contextmanager
def serving(
    pipe: MeLoDyPipeline,
    lora: str | None = None,
    host: str | None = None,
    port: int | None = None,
    takes: Path | None = None,
) -> Iterator[gr.Blocks]:
    """Serve in the background until the block ends. `lora` names the one that `pipe` has loaded.

    Takes are kept in the folder `takes`. With none they expire, at the latest when the block ends.
    """
    pipe.set_progress_bar_config(disable=True)
    spaces = zero_gpu()
    with _open_store(takes) as store:
        if spaces is not None:
            # The GPU is lent for one short call at a time, on the visitor's quota: not for a radio.
            radio = Radio(copy.deepcopy(pipe))
            place(pipe.components, torch.device("cuda"))
            runner = PipelineRunner(pipe, lora, spaces.GPU)
        else:
            radio, runner = Radio(pipe), PipelineRunner(pipe, lora)
        queue = TakeQueue(runner, store)
        page = build_page(queue, radio)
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
            app_kwargs={"routes": page_routes(queue, radio)},
        )
        closed = threading.Event()
        threading.Thread(target=_keep_tidy, args=(store, closed), daemon=True).start()
        try:
            yield page
        finally:
            closed.set()
            page.close(verbose=False)
            _await_workers()


def _keep_tidy(store: TakeStore, closed: threading.Event) -> None:
    while not closed.wait(TIDYING_SECONDS):
        store.tidy()
        release_memory()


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
def _open_store(takes: Path | None) -> Iterator[TakeStore]:
    """Gradio serves any file in its cache, which by default all its apps on a machine share."""
    parent = os.environ.get("GRADIO_TEMP_DIR") or None
    if parent:
        Path(parent).mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory("", "melody-demo-", parent, ignore_cleanup_errors=True) as own:
        store = TakeStore(Path(own).resolve(), takes)
        os.environ["GRADIO_TEMP_DIR"] = str(store.cache)
        try:
            yield store
        finally:
            del os.environ["GRADIO_TEMP_DIR"]
            os.environ.update({"GRADIO_TEMP_DIR": parent} if parent else {})
