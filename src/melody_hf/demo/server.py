"""Starting and stopping the demo."""

import contextlib
import copy
import importlib
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

import gradio as gr

from melody_hf.demo import limits
from melody_hf.demo.page import build_page
from melody_hf.demo.radio import Radio
from melody_hf.demo.studio import Studio
from melody_hf.pipeline.melody import MeLoDyPipeline

CSS = """
.app { max-width: 1200px !important; }
#about .html-container { padding: 0; }
@media (max-width: 480px) {
    .app { padding: 8px !important; }
    .tab-container button { padding: 0 8px !important; }
}
"""
SESSIONS = 100  # Gradio would remember the last 10,000 visitors' inputs, and the page needs none of them


def is_zero_gpu() -> bool:
    return os.environ.get("SPACES_ZERO_GPU", "").lower() in ("1", "t", "true")


@contextlib.contextmanager
def serving(
    pipe: MeLoDyPipeline, lora: str | None = None, host: str | None = None, port: int | None = None
) -> Iterator[gr.Blocks]:
    """Serve in the background until the block ends. `lora` names the one that `pipe` has loaded."""
    pipe.set_progress_bar_config(disable=True)
    with _private_cache() as folder:
        if is_zero_gpu():
            spaces = importlib.import_module("spaces")  # every Space has it, and nobody else needs it
            # The GPU is lent for one short call at a time and counts against the visitor's quota: no place for a radio.
            radio = Radio(copy.deepcopy(pipe))
            studio = Studio(pipe.to("cuda"), folder, lora, spaces.GPU)
        else:
            radio, studio = Radio(pipe), Studio(pipe, folder, lora)
        page = build_page(studio, radio)
        page.launch(
            server_name=host,
            server_port=port,
            prevent_thread_lock=True,
            max_file_size=f"{limits.UPLOAD_MEGABYTES}mb",
            state_session_capacity=SESSIONS,
            enable_monitoring=False,
            run_history=False,  # it would list files that are soon deleted
            theme=gr.themes.Default(primary_hue="violet", font=["system-ui", "sans-serif"], font_mono=["monospace"]),
            css=CSS,
        )
        try:
            yield page
        finally:
            page.close(verbose=False)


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
