"""One call's rows: checked before any model runs, sampled in batches, ranked and returned."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from melody_hf.audio.read import AudioInput, load_audio
from melody_hf.pipeline.checks import check_bpm, check_count
from melody_hf.pipeline.conditioning import Direction, PromptEncoder, to_mono
from melody_hf.pipeline.output import MeLoDyPipelineOutput
from melody_hf.pipeline.prompts import Prompt, Prompts, as_batch, as_blend, as_cues
from melody_hf.pipeline.sampler import Sampler
from melody_hf.pipeline.settings import Settings, row_generators

BAR_FORMAT = "{percentage:3.0f}%|{bar}| {n:.1f}/{total:.1f} s of music [{elapsed}<{remaining}]"


class Request:
    """The options that every verb of the pipeline takes. `sampling` holds the fields of `Settings`."""

    def __init__(
        self,
        pipe: Any,
        prompt: Prompts,
        edited: AudioInput | None = None,
        *,
        negative_prompt: Prompts = None,
        reference_audio: AudioInput | None = None,
        bpm: float | None = None,
        num_waveforms_per_prompt: int = 1,
        generator: torch.Generator | Sequence[torch.Generator] | None = None,
        output_type: str = "np",
        return_dict: bool = True,
        **sampling: Any,
    ) -> None:
        if unknown := sampling.keys() - Settings.__dataclass_fields__:
            raise TypeError(
                f"Unknown argument {min(unknown)!r}. See help(MeLoDyPipeline.__call__) for the names."
            )
        given = {name: value for name, value in sampling.items() if value is not None}
        self.settings = Settings(**(pipe.config.defaults or {}) | given)
        check_count("num_waveforms_per_prompt", num_waveforms_per_prompt)
        check_bpm(bpm)
        if bpm is not None and not pipe.lm.config.beat_clock:
            raise ValueError(
                "This checkpoint has no beat clock, so it cannot follow bpm. Leave bpm out."
            )
        if output_type not in ("np", "pt", "latent"):
            raise ValueError(f'output_type must be "np", "pt" or "latent", not {output_type!r}.')
        prompts, negatives = as_batch(prompt), as_batch(negative_prompt)
        if len(negatives) not in (1, len(prompts)):
            raise ValueError(
                f"There are {len(prompts)} prompts. Give one negative_prompt, or one for each."
            )

        self.pipe, self.bpm, self.copies = pipe, bpm, num_waveforms_per_prompt
        self.output_type, self.return_dict = output_type, return_dict
        self.prompts = [prompt for prompt in prompts for _ in range(self.copies)]
        self.negatives = [
            as_blend(negatives[row // self.copies % len(negatives)])
            for row in range(len(self.prompts))
        ]
        self.has_audio = edited is not None or reference_audio is not None
        self.cues = [as_cues(prompt, self.has_audio) for prompt in self.prompts]
        self.generators, self.seeds = row_generators(generator, len(self.prompts))
        self.inputs = [
            Path(a).absolute()
            for a in (edited, reference_audio)
            if isinstance(a, str | os.PathLike)
        ]
        pipe.check_components()

        self.encoder = PromptEncoder(pipe)
        self.reference = (
            None
            if reference_audio is None
            else self.encoder.audio(to_mono(load_audio(reference_audio)))
        )
        self.fallback: np.ndarray | None = None  # the prompt of rows that have no other
        self._scores: list[float] = []
        self._bpms: list[float | None] = []

    def directions(self, rows: Sequence[int]) -> list[Direction]:
        """`rows` change prompts at the same times."""
        heard: Tensor | None = self.reference
        if (
            heard is None
            and self.fallback is not None
            and not all(self.cues[row][0][1] for row in rows)
        ):
            heard = self.encoder.audio(self.fallback)
        directions = []
        for cues in zip(*(self.cues[row] for row in rows), strict=True):
            blends = [blend for _, blend in cues]
            audio = [self.reference if blend else heard for blend in blends]
            directions.append(
                self.encoder.direction(
                    cues[0][0], blends, [self.negatives[r] for r in rows], audio, self.bpm
                )
            )
        return directions

    def redirect(self, prompt: Prompt) -> list[Direction]:
        """Directions for a new prompt in place of the only one. A reference clip ends here; `bpm` holds on."""
        encoder = PromptEncoder(self.pipe)
        directions = []
        for seconds, blend in as_cues(prompt, has_audio=False):
            direction = encoder.direction(seconds, [blend], self.negatives, [None], None)
            directions.append(direction._replace(bpms=[direction.bpms[0] or self.bpm]))
        return directions

    def samplers(self, seconds: float) -> Iterator[Sampler]:
        """One for the whole batch; or one for each row, when timelines would have them change at different times."""
        rows = range(len(self.prompts))
        together = len({tuple(time for time, _ in cues[1:]) for cues in self.cues}) == 1
        groups = [list(rows)] if together else [[row] for row in rows]
        options = {"total": seconds * len(groups), "bar_format": BAR_FORMAT}
        with tqdm(**options | getattr(self.pipe, "_progress_bar_config", {})) as bar:

            def advance(done: float) -> None:
                bar.update(min(done, max(0, options["total"] - bar.n - 1e-6)))  # type: ignore[operator]

            for group in groups:
                generators = [self.generators[row] for row in group]
                sampler = Sampler(
                    self.pipe, self.settings, generators, self.directions(group), advance
                )
                yield sampler
                self._bpms += [beat and beat.bpm for beat in sampler.beats]  # type: ignore[misc]
            advance(float("inf"))

    def score(self, sampler: Sampler, music: np.ndarray) -> None:
        """Note how well each row of `music` (B, N) fits its prompt, if there is a choice to make."""
        if self.copies > 1:
            for row, wanted in zip(music, sampler.direction.embeddings, strict=True):
                self._scores.append(float(self.encoder.audio(row) @ wanted))

    def deliver(
        self, parts: list[np.ndarray], sample_rate: int | None
    ) -> MeLoDyPipelineOutput | tuple[Any]:
        """The samplers' results as one batch, with each prompt's waveforms best first."""
        if len({part.shape[1:] for part in parts}) > 1:
            raise ValueError(
                "Loops at different tempi have different lengths. Make them in separate calls."
            )
        audios: Any = parts[0] if len(parts) == 1 else np.concatenate(parts)
        order = list(range(len(audios)))
        if self._scores:
            order.sort(key=lambda row: (row // self.copies, -self._scores[row]))
            audios = audios[order]
        if self.output_type != "np":
            audios = torch.from_numpy(audios)
        self.pipe.maybe_free_model_hooks()
        if not self.return_dict:
            return (audios,)
        return MeLoDyPipelineOutput(
            audios=audios,
            sample_rate=sample_rate,
            prompts=[str(prompt or "") for prompt in self.prompts],
            seeds=[self.seeds[row] for row in order],
            bpms=[self._bpms[row] for row in order],
            model=self.pipe.name,
            inputs=self.inputs,
        )
