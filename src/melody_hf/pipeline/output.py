"""What the pipeline returns."""

import base64
import html
import json
import math
import re
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from diffusers.utils import BaseOutput

from melody_hf.audio.markup import Markup
from melody_hf.audio.write import check_output, numbered, warn_of_lost_loop, write_audio
from melody_hf.files import PathLike, check_replaceable, note_written
from melody_hf.fitting.report import Fit
from melody_hf.music.keys import parse_key
from melody_hf.music.metre import parse_time_signature
from melody_hf.music.plan import Plan, sections_in_beats
from melody_hf.music.score import Score, score_to_midi
from melody_hf.music.score_tag import tag_of_midi

NOTEBOOK_PLAYERS = 16
_PROMPT_TAG = "melody_hf_prompt"  # repeats a title that is a prompt, to tell it from the user's own
_SAME_PLACE = 0.05  # seconds between two markers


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
    plans: list[Plan] | None = None  # an edit's is its input's with the new bars, or those alone
    loop_starts: list[int | None] | None = None  # a loop runs from this sample to its end
    recipes: list[dict[str, Any]] | None = None  # all that made each output
    sources: list[Markup] | None = None  # of edits: the input's tags, loop points and so on
    scores: list[Score | None] | None = None  # every note, if the checkpoint reads notes
    fits: list[Fit] | None = None  # where `fit` cut each input

    def save(
        self,
        path: PathLike,
        overwrite_input: bool = False,
        bits: int | None = None,
        recipe: bool = True,
    ) -> list[Path]:
        """Write WAV, FLAC, MP3 or Ogg, by extension. A batch goes to `name-0.wav` and so on.

        `bits` is 16, 24, or 32 for floats. The tempo, key, sections and loop points go into the
        file, and an edit keeps its input's tags. With `recipe=False` the file does not tell how it
        was made: it has no recipe, score, prompt, seed or model.
        """
        if self.sample_rate is None:
            raise ValueError('Latents cannot be saved as audio. Use output_type="np".')
        paths = numbered(Path(path).expanduser(), len(self.audios))
        are_numbered = len(paths) > 1
        for target in paths:
            check_output(target, bits)
            is_input = any(_same_file(target, source) for source in self.inputs or ())
            if is_input and not overwrite_input:
                raise FileExistsError(
                    f"{target} is the input. Choose another name, or pass overwrite_input=True."
                )
            if are_numbered:
                check_replaceable(target)
        markups = [self._markup(index, recipe) for index in range(len(paths))]
        if any(markup.loop for markup in markups):
            warn_of_lost_loop(paths[0])
        for index, target in enumerate(paths):
            write_audio(target, self._samples(index), self._rate(index), markups[index], bits)
            # The command line derives a layer's name too, and may then replace this file.
            if are_numbered or (self.recipes and self.recipes[index].get("layer")):
                note_written(target)
        return paths

    def take(self, index: int) -> "MeLoDyPipelineOutput":
        """One of a batch, to save or to give as `like`."""
        if not -len(self.audios) <= index < len(self.audios):
            raise IndexError(f"There is no take {index}. Choose 0 to {len(self.audios) - 1}.")
        lists = {name: x for name, x in self.items() if isinstance(x, list) and name != "inputs"}
        own: dict[str, Any] = {name: [values[index]] for name, values in lists.items()}
        own |= {"audios": self.audios[index][None]}
        own |= {"sample_rate": self.sample_rate and self._rate(index)}
        return replace(self, **own)

    def _samples(self, index: int) -> np.ndarray:
        samples = self.audios[index]
        return samples.cpu().numpy() if isinstance(samples, torch.Tensor) else samples

    def _rate(self, index: int) -> int:
        assert self.sample_rate is not None
        return self.sample_rate[index] if isinstance(self.sample_rate, list) else self.sample_rate

    def _markup(self, index: int, has_recipe: bool) -> Markup:
        def own(column: list[Any] | None) -> Any:
            return column[index] if column else None

        source, plan = own(self.sources) or Markup(), own(self.plans)
        score = own(self.scores)
        markup = _over(source, _plan_markup(plan, score) if plan else Markup(bpm=own(self.bpms)))
        if (loop_start := own(self.loop_starts)) is not None:
            markup = replace(markup, loop=(loop_start / self._rate(index), math.inf))
        tags = _users_tags(source)
        if not has_recipe:
            return replace(markup, tags=tags)
        if self.fits:  # which has no prompt or seed of its own
            return markup
        if "title" not in tags:
            tags["title"] = tags[_PROMPT_TAG] = source.tags.get("title") or own(self.prompts) or ""
        facts = {"seed": own(self.seeds), "model": self.model}
        listed = [f"{name}: {fact}" for name, fact in facts.items() if fact is not None]
        tags.setdefault("comment", ", ".join(listed))
        recipe = own(self.recipes)
        packed = score and tag_of_midi(score_to_midi(score))
        return replace(markup, tags=tags, recipe=recipe and json.dumps(recipe), score=packed)

    def _repr_html_(self) -> str | None:
        """A player for each output, in a notebook. MP3 keeps the notebook small."""
        if self.sample_rate is None:
            return None
        parts = []
        with tempfile.TemporaryDirectory() as folder:
            for index in range(min(len(self.audios), NOTEBOOK_PLAYERS)):
                path, markup = Path(folder) / "clip.mp3", self._markup(index, has_recipe=True)
                write_audio(
                    path, self._samples(index), self._rate(index), replace(markup, score=None)
                )
                source = f"data:audio/mpeg;base64,{base64.b64encode(path.read_bytes()).decode()}"
                label = html.escape(self.prompts[index] if self.prompts else "")
                parts.append(f'<p>{label}<br><audio controls src="{source}"></audio></p>')
        if len(self.audios) > NOTEBOOK_PLAYERS:
            parts.append(f"<p>And {len(self.audios) - NOTEBOOK_PLAYERS} more.</p>")
        return "\n".join(parts)


def _plan_markup(plan: Plan, score: Score | None) -> Markup:
    metre = plan.time_signature and parse_time_signature(plan.time_signature)
    placed = [(each.start, each.name) for each in plan.sections if each.start is not None]
    if score:  # whose beats may drift from the plan's
        placed = [(float(score.seconds_at(at)), s.name) for at, s in sections_in_beats(score.plan)]
    return Markup(
        bpm=plan.bpm,
        key=plan.key and parse_key(plan.key).symbol,
        tonic=parse_key(plan.key).tonic if plan.key else None,
        metre=(metre.count, metre.unit) if metre else None,
        markers=tuple((max(0.0, start), name) for start, name in placed if name),
    )


def _over(source: Markup, new: Markup) -> Markup:
    """What an edit's input said still holds. The new music's facts fill its gaps."""
    # A WAV may state a tonic and no mode.
    takes_key = source.key is None and source.tonic in (None, new.tonic)
    added = tuple(
        (start, name)
        for start, name in new.markers
        if all(abs(start - known) > _SAME_PLACE for known, _ in source.markers)
    )
    return replace(
        source,
        bpm=source.bpm or new.bpm,
        key=new.key if takes_key else source.key,
        tonic=new.tonic if takes_key or source.key == new.key else source.tonic,
        metre=source.metre or new.metre,
        markers=source.markers + added,
        recipe=None,
        score=None,
    )


def _users_tags(source: Markup) -> dict[str, str]:
    """Without a title that is a prompt, or a comment that names a seed and a model."""
    tags = dict(source.tags)
    title, prompt = tags.get("title"), tags.pop(_PROMPT_TAG, None)
    if title and (title == prompt or json.dumps(title) in (source.recipe or "")):
        del tags["title"]
    if re.fullmatch(r"seed: \d+(, model: .*)?", tags.get("comment", "")):
        del tags["comment"]
    return tags


def _same_file(first: Path, second: Path) -> bool:
    return first.exists() and second.exists() and first.samefile(second)
