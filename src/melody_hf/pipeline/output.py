"""What the pipeline returns."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from diffusers.utils import BaseOutput

from melody_hf import __version__
from melody_hf.audio.write import check_output, numbered, write_audio
from melody_hf.files import PathLike


@dataclass
class MeLoDyPipelineOutput(BaseOutput):
    """`audios` is (B, channels, N). `prompts`, `seeds` and `bpms` have an entry for each of the B."""

    audios: np.ndarray | torch.Tensor
    sample_rate: int | None = None  # None for latents
    prompts: list[str] | None = None
    seeds: list[int] | None = None
    bpms: list[float | None] | None = None
    model: str | None = None
    inputs: list[Path] | None = None  # the files that it was made from

    def save(self, path: PathLike, overwrite_input: bool = False) -> list[Path]:
        """Write WAV, FLAC, MP3 or Ogg, by extension. A batch goes to `name-0.wav`, `name-1.wav` and so on."""
        if self.sample_rate is None:
            raise ValueError('Latents cannot be saved as audio. Use output_type="np".')
        paths = numbered(Path(path), len(self.audios))
        for target in paths:
            check_output(target)
            if not overwrite_input and any(
                _same_file(target, source) for source in self.inputs or ()
            ):
                raise FileExistsError(
                    f"{target} is the input. Choose another name, or pass overwrite_input=True."
                )
        for index, (target, audio) in enumerate(zip(paths, self.audios, strict=True)):
            facts = {"seed": self.seeds and self.seeds[index], "model": self.model}
            tags = {
                "title": self.prompts[index] if self.prompts else "",
                "comment": ", ".join(
                    f"{name}: {value}" for name, value in facts.items() if value is not None
                ),
                "software": f"melody_hf {__version__}",
            }
            write_audio(target, torch.as_tensor(audio).cpu().numpy(), self.sample_rate, tags)
        return paths


def _same_file(first: Path, second: Path) -> bool:
    return first.exists() and second.exists() and first.samefile(second)
