"""The report: one HTML file that holds its own audio and pictures, and loads nothing."""

import base64
import io
import json
import tempfile
from pathlib import Path
from typing import NamedTuple

import jinja2
import numpy as np
import torch
from matplotlib.image import imsave

from melody_hf.audio.loudness import soft_limit
from melody_hf.audio.spectra import magnitudes
from melody_hf.audio.write import write_audio
from melody_hf.evaluation.musicality import SAMPLE_RATE, at_working_level
from melody_hf.evaluation.results import Results, table
from melody_hf.files import replacing

DECIBELS = (-45, 25)  # the same for every picture, so that two can be compared
PICTURE_WIDTH = 500


class Exhibit(NamedTuple):
    """As data URLs."""

    sound: str
    picture: str


Gallery = dict[str, dict[str, Exhibit]]  # by prompt, then by system


def exhibit(audio: np.ndarray) -> Exhibit:
    audio = soft_limit(at_working_level(audio))
    with tempfile.TemporaryDirectory() as folder:
        write_audio(sound := Path(folder) / "clip.mp3", audio, SAMPLE_RATE)
        encoded = sound.read_bytes()
    levels = 20 * magnitudes(torch.from_numpy(audio), 512, 256).log10().T
    levels = torch.nn.functional.adaptive_avg_pool1d(levels, PICTURE_WIDTH)
    picture = io.BytesIO()
    imsave(picture, levels.numpy(), *DECIBELS, cmap="magma", format="jpeg", origin="lower")
    return Exhibit(_data_url("audio/mpeg", encoded), _data_url("image/jpeg", picture.getvalue()))


def write_page(path: Path, results: Results, gallery: Gallery) -> None:
    loader = jinja2.PackageLoader("melody_hf.evaluation", ".")
    templates = jinja2.Environment(loader=loader, autoescape=True)
    facts = {name: part for name, part in results.items() if name != "systems"}
    page = templates.get_template("page.html").render(
        results=results,
        table=table(results),
        gallery=gallery,
        facts=json.dumps(facts, indent=2, ensure_ascii=False),
    )
    with replacing(path) as draft:
        draft.write_text(page, encoding="utf-8", errors="replace")


def _data_url(kind: str, content: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"
