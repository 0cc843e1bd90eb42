"""A take as the file that a visitor asks for."""

import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from melody_hf.audio.mastering import gain_to_loudness
from melody_hf.checks import check_loudness
from melody_hf.demo.shelf import RATE, TakeFolder
from melody_hf.music.plan import plan_from_text
from melody_hf.pipeline.output import MeLoDyPipelineOutput

AUDIO_KINDS, PLAN_KINDS = ("wav", "flac", "ogg", "mp3"), ("mid", "toml")


def write_download(
    folder: TakeFolder, kind: str, loudness: float | None, as_layers: bool, target: Path
) -> Path:
    """`target` is an empty folder. Layers come as a ZIP, all with the gain of their sum."""
    facts = folder.read() or {}
    check_loudness(loudness)
    if kind in PLAN_KINDS and "plan" in facts:
        return plan_from_text(facts["plan"]).save(target / f"take.{kind}")
    if kind not in AUDIO_KINDS or (as_layers and not facts.get("layers")):
        raise ValueError(f"This take has no such file. Choose from {', '.join(AUDIO_KINDS)}.")
    gain: np.ndarray | float = 1.0
    if loudness is not None:
        gain = gain_to_loudness(folder.samples(), RATE, loudness, facts.get("loop_start"))

    def save(layer: str) -> Path:
        output = _output(facts, folder.samples(layer) * gain, layer, loudness)
        return output.save(target / f"{layer}.{kind}")[0]

    if not as_layers:
        return save("mix")
    with zipfile.ZipFile(path := target / "layers.zip", "w") as archive:
        for file in map(save, facts["layers"]):
            archive.write(file, file.name)
            file.unlink()
    return path


def _output(
    facts: dict[str, Any], samples: np.ndarray, layer: str, loudness: float | None
) -> MeLoDyPipelineOutput:
    """With what goes into the file's tags. An upload has none."""
    own = dict(facts.get("output") or {})
    if own:
        [recipe] = own["recipes"]
        arguments = recipe["arguments"] | ({} if loudness is None else {"loudness": loudness})
        recipe = recipe | {"arguments": arguments}
        if facts["layers"]:
            recipe |= (
                {"layer": None, "layers": facts["layers"]} if layer == "mix" else {"layer": layer}
            )
        own["recipes"] = [recipe]
        own["plans"] = [plan_from_text(recipe["plan"])] if recipe["plan"] else None
        own["loop_starts"] = None if facts["loop_start"] is None else [facts["loop_start"]]
    return MeLoDyPipelineOutput(audios=samples[None], sample_rate=RATE, **own)
