"""The shipped checkpoint, and the examples in the docs."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import soundfile

from melody_hf.audio.beats import estimate_beat
from melody_hf.cli import main
from melody_hf.evaluation.musicality import in_key, pulse
from melody_hf.pipeline.conditioning import PromptEncoder
from melody_hf.pipeline.storage import SHIPPED

DOCS = Path(__file__).parents[1] / "docs"


def test_it_is_small_and_only_safetensors():
    files = [path for path in (SHIPPED / "melody-mini").rglob("*") if path.is_file()]
    assert {path.suffix for path in files} == {".json", ".md", ".safetensors"}
    assert sum(path.stat().st_size for path in files) <= 40e6


def test_it_plays_what_it_is_asked_for_in_time_and_in_key(mini, seeded):
    prompts = ["jazz piano", "techno, 126 bpm", "flute"]
    clips = mini(prompts, 8, generator=[seeded() for _ in prompts]).audios[:, 0]
    encoder = PromptEncoder(mini)
    likeness = [[(encoder.audio(clip) @ encoder.text(prompt)).item() for prompt in prompts] for clip in clips]
    assert np.argmax(likeness, 1).tolist() == [0, 1, 2]
    assert pulse(clips[1]) > 0.5
    assert estimate_beat(clips[1], 24_000).bpm == pytest.approx(126, rel=0.01)
    assert in_key(clips[2]) > 0.8


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / "generating.md").read_text(encoding="utf-8"), re.DOTALL)


def test_the_examples_in_the_docs_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(blocks("python"))
    exec(code, {})
    commands = [line for line in blocks("sh")[0].splitlines() if "|" not in line]
    assert [main([*shlex.split(line)[1:], "--steps=1"]) for line in commands] == [0] * len(commands)
    for name in re.findall(r'(?:save\("|-o )([\w.]+)', code + "\n".join(commands)):
        assert soundfile.read(name)[0].std() > 0.01, name
