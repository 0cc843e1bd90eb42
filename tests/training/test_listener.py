import importlib
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import load_file

from melody_hf.analysis.listener import WEIGHTS
from melody_hf.analysis.spectrogram import BANDS, LOWEST_PITCH
from melody_hf.corpus.studio.soundfont import DEFAULT_SOUNDFONTS
from melody_hf.music.plan import Plan, Section
from melody_hf.music.score import Score, Staff

SCRIPT = Path(__file__).parents[2] / "examples" / "train_listener.py"


def test_the_script_writes_weights_that_can_replace_the_shipped_ones(
    workshop, tmp_path, monkeypatch
):
    path = tmp_path / "listener.safetensors"
    flags = ["--steps=2", "--frames=250"]
    monkeypatch.setattr(sys, "argv", [str(SCRIPT), str(workshop.data), str(path), *flags])
    monkeypatch.syspath_prepend(SCRIPT.parent)
    runpy.run_path(str(SCRIPT), run_name="__main__")
    new, shipped = load_file(path), load_file(WEIGHTS)
    assert {name: each.shape for name, each in new.items()} == {
        name: each.shape for name, each in shipped.items()
    }
    assert all(torch.isfinite(each).all() for each in new.values())


@pytest.mark.skipif(not DEFAULT_SOUNDFONTS[0].is_file(), reason="no soundfont is installed")
def test_a_played_scores_labels_keep_to_its_sound_at_any_tempo_and_pitch(monkeypatch):
    monkeypatch.syspath_prepend(SCRIPT.parent)
    script, clips = map(importlib.import_module, ("train_listener", "listener_clips"))
    monkeypatch.setattr(clips, "LINEUPS", {(): 1})
    monkeypatch.setattr(clips, "SUNG", 1)  # a voice's lowest partial is its strongest low one
    monkeypatch.setattr(script, "FREE_TIME", 0)
    section = Section(None, 4, "C | C | C | C", " | ".join(4 * ["C5 E5 G5 D5"]))
    notes = [(beat / 2, 0.5, pitch, 90) for beat, pitch in enumerate(4 * [72, 76, 79, 74])]
    score = Score([Staff("flute", "lead", notes)], Plan(120, "C", "4/4", [section]))
    clip = clips.from_soundfont(score, DEFAULT_SOUNDFONTS[0], np.random.default_rng(0))
    assert clip.levels.shape[1] > 2 * BANDS and len(clip.tune) == 16

    torch.manual_seed(0)
    heard, labels = script.Examples([clip], torch.device("cpu")).draw(6, 150)
    pitches = labels.pitch[:, 1::2]
    bins = (2 * (pitches - LOWEST_PITCH)).clamp(min=6)[..., None]
    own, beside = (heard.pitches.gather(2, bins - step)[pitches > 0] for step in (0, 6))
    assert (own > 2 * beside).float().mean() > 0.8
    starts = (labels.note[:, 1:] != labels.note[:, :-1]) & (labels.pitch[:, 1:] > 0)
    beats = labels.beat[:, 1:][starts]
    assert (beats - beats.round()).abs().median() < 0.05
