"""A take as the file that a visitor asks for."""

import dataclasses
import json
import shutil
import zipfile
from pathlib import Path

import numpy as np

from melody_hf.audio.mastering import gain_to_loudness
from melody_hf.audio.read import load_audio
from melody_hf.audio.write import write_audio
from melody_hf.checks import check_loudness
from melody_hf.demo.playback import RATE
from melody_hf.demo.store import SCORE, Take
from melody_hf.music.plan import plan_from_text
from melody_hf.notices import warn

AUDIO_KINDS, PLAN_KINDS = ("wav", "flac", "ogg", "mp3"), ("mid", "toml")


def write_download(
    take: Take, kind: str, loudness: float | None, as_layers: bool, target: Path
) -> Path:
    """`target` is an empty folder. Layers come as a ZIP, all with the gain of their sum."""
    check_loudness(loudness)
    if kind == "mid" and (take.folder / SCORE).is_file():
        return shutil.copyfile(take.folder / SCORE, target / "take.mid")
    if kind in PLAN_KINDS and "plan" in take.facts:
        return plan_from_text(take.facts["plan"]).save(target / f"take.{kind}")
    if kind not in AUDIO_KINDS or (as_layers and not take.facts.get("layers")):
        raise ValueError(f"This take has no such file. Choose from {', '.join(AUDIO_KINDS)}.")
    gain = 1.0 if loudness is None else _gain(take, loudness)

    def save(layer: str) -> Path:
        path = target / f"{layer}.{kind}"
        if kind == "wav" and loudness is None:
            return shutil.copyfile(take.sound(layer), path)
        audio = load_audio(take.sound(layer))
        markup = audio.markup
        if loudness is not None and "order" in take.facts and markup.recipe:
            recipe = json.loads(markup.recipe)
            recipe["arguments"]["loudness"] = loudness
            markup = dataclasses.replace(markup, recipe=json.dumps(recipe))
        if kind == "mp3" and markup.loop:
            warn("Players leave a gap when they loop an MP3. Choose Ogg, FLAC or WAV.")
        write_audio(path, audio.samples * gain, audio.sample_rate, markup)
        return path

    if not as_layers:
        return save("mix")
    with zipfile.ZipFile(path := target / "layers.zip", "w") as archive:
        for file in map(save, take.facts["layers"]):
            archive.write(file, file.name)
    return path


def _gain(take: Take, loudness: float) -> np.ndarray | float:
    mix = load_audio(take.sound())
    loop_start = take.facts.get("loop_start")  # at the player's rate
    loop_start = loop_start and round(loop_start * mix.sample_rate / RATE)
    return gain_to_loudness(mix.samples, mix.sample_rate, loudness, loop_start)
