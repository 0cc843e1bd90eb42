"""What an evaluation is asked to measure.

All of it is listed and checked before any model loads.
"""

import random
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from melody_hf.evaluation.captions import load_captions, with_captions
from melody_hf.evaluation.clips import ClipRequest, UnreadClip, check_enough, list_clips
from melody_hf.evaluation.panels import PROMPTS

PANEL_CLIPS = 4

Item = TypeVar("Item")


@dataclass(frozen=True)
class EvaluationPlan:
    requests: list[ClipRequest]  # to generate, unless there is
    audio: list[UnreadClip]
    reference: list[UnreadClip]
    training: list[UnreadClip]
    seconds: float
    # By name alone: a result gets shared, and the folders above are private.
    sources: dict[str, str | None]


def make_plan(
    *,
    captions: Path | None = None,
    audio: Path | None = None,
    reference: Path | None = None,
    training_data: Path | None = None,
    clips_per_prompt: int | None = None,
    limit: int | None = None,
    seed: int = 0,
    seconds: float = 10.0,
) -> EvaluationPlan:
    """The arguments are the flags of `melody-hf evaluate`."""
    texts = load_captions(captions) if captions else {}
    requests, given, references = [], [], []
    if audio:
        given = list_clips(audio)
        if texts and not any(
            e.caption for e in with_captions([e._replace(caption=None) for e in given], texts)
        ):
            raise ValueError(
                f"No file in {audio} has a caption in {captions}. Name the files as it does, such "
                f"as {next(iter(texts))!r}, or leave --captions out."
            )
        given = _sample(with_captions(given, texts), limit, seed)
        check_enough(len(given), str(audio))
    elif texts:
        # With the same seeds for all, every caption's clip would start from the same noise.
        count = clips_per_prompt or 1
        rows = _sample(list(enumerate(texts.values())), limit, seed)
        requests = [
            ClipRequest(text, seed + row * count + take)
            for row, text in rows
            for take in range(count)
        ]
        check_enough(len(requests), f"the captions of {captions}")
    else:
        seeds = range(seed, seed + (clips_per_prompt or PANEL_CLIPS))
        requests = [
            ClipRequest(prompt, each) for prompt in _sample(PROMPTS, limit, seed) for each in seeds
        ]
        check_enough(len(requests), "this choice of --limit and --clips-per-prompt")
    if reference:
        references = with_captions(list_clips(reference), texts)
        check_enough(len(references), f"the reference {reference}")
    training = list_clips(training_data, "train") if training_data else []
    paths = {
        "captions": captions,
        "audio": audio,
        "reference": reference,
        "training_data": training_data,
    }
    sources = {role: path.resolve().name if path else None for role, path in paths.items()}
    return EvaluationPlan(requests, given, references, training, seconds, sources)


def _sample(items: Sequence[Item], limit: int | None, seed: int) -> list[Item]:
    """At random, since lists are often sorted by style; and in their own order."""
    chosen = random.Random(seed).sample(range(len(items)), min(len(items), limit or len(items)))
    return [items[index] for index in sorted(chosen)]
