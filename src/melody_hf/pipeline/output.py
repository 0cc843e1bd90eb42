"""What the pipeline returns."""

import base64
import html
import json
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from diffusers.utils import BaseOutput

from melody_hf import __version__
from melody_hf.audio.write import check_output, numbered, write_audio
from melody_hf.files import PathLike
from melody_hf.music.plan import Plan
from melody_hf.notices import warn
from melody_hf.pipeline.recipes import markup_of

NOTEBOOK_PLAYERS = 16


@dataclass
class MeLoDyPipelineOutput(BaseOutput):
    """`audios` is (B, channels, N). `prompts`, `seeds` and `bpms` have an entry for each of the B.

    Where the outputs differ in shape, `audios` is a list of (channels, N). Where they differ in
    rate, as edits of several files may, `sample_rate` is a list too.
    """

    audios: np.ndarray | torch.Tensor | list[np.ndarray] | list[torch.Tensor]
    sample_rate: int | list[int] | None = None  # None for latents
    prompts: list[str] | None = None
    seeds: list[int] | None = None
    bpms: list[float | None] | None = None
    model: str | None = None
    inputs: list[Path] | None = None  # the files that it was made from
    plans: list[Plan] | None = None  # if the checkpoint follows one; of an edit, its first new part
    loop_starts: list[int] | None = None  # of loops: each runs from this sample to its end
    recipes: list[dict[str, Any]] | None = None  # all that made each output

    def save(
        self, path: PathLike, overwrite_input: bool = False, bits: int | None = None
    ) -> list[Path]:
        """Write WAV, FLAC, MP3 or Ogg, by extension. A batch goes to `name-0.wav` and so on.

        `bits` is 16, 24, or 32 for floats. The tempo, key, sections, loop points and recipe go
        into the file.
        """
        if self.sample_rate is None:
            raise ValueError('Latents cannot be saved as audio. Use output_type="np".')
        paths = numbered(Path(path).expanduser(), len(self.audios))
        for target in paths:
            check_output(target, bits)
            is_input = any(_same_file(target, source) for source in self.inputs or ())
            if is_input and not overwrite_input:
                raise FileExistsError(
                    f"{target} is the input. Choose another name, or pass overwrite_input=True."
                )
        if self.loop_starts and paths[0].suffix.lower() == ".mp3":
            message = "An MP3 has no loop points, and players leave a gap. Use .ogg, .flac or .wav."
            warn(message)
        for index, target in enumerate(paths):
            self._write(index, target, bits)
        return paths

    def _write(self, index: int, path: Path, bits: int | None = None) -> None:
        facts = {"seed": self.seeds[index] if self.seeds else None, "model": self.model}
        listed = [f"{name}: {value}" for name, value in facts.items() if value is not None]
        tags = {
            "title": self.prompts[index] if self.prompts else "",
            "comment": ", ".join(listed),
            "software": f"melody_hf {__version__}",
        }
        rate = self.sample_rate[index] if isinstance(self.sample_rate, list) else self.sample_rate
        assert rate is not None
        samples = torch.as_tensor(self.audios[index]).cpu().numpy()
        columns: tuple[Any, ...] = self.bpms, self.plans, self.loop_starts, self.recipes
        bpm, plan, start, recipe = (each[index] if each else None for each in columns)
        markup = markup_of(bpm, plan, start and start / rate, samples.shape[-1] / rate)
        write_audio(
            path, samples, rate, tags, markup._replace(recipe=recipe and json.dumps(recipe)), bits
        )

    def _repr_html_(self) -> str | None:
        """A player for each output, in a notebook. MP3 keeps the notebook small."""
        if self.sample_rate is None:
            return None
        parts = []
        with tempfile.TemporaryDirectory() as folder:
            for index in range(min(len(self.audios), NOTEBOOK_PLAYERS)):
                self._write(index, path := Path(folder) / "clip.mp3")
                source = f"data:audio/mpeg;base64,{base64.b64encode(path.read_bytes()).decode()}"
                label = html.escape(self.prompts[index] if self.prompts else "")
                parts.append(f'<p>{label}<br><audio controls src="{source}"></audio></p>')
        if len(self.audios) > NOTEBOOK_PLAYERS:
            parts.append(f"<p>And {len(self.audios) - NOTEBOOK_PLAYERS} more.</p>")
        return "\n".join(parts)


def _same_file(first: Path, second: Path) -> bool:
    return first.exists() and second.exists() and first.samefile(second)
