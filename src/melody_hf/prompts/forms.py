"""What a prompt can be: a text, a blend of texts, or a timeline of either."""

from collections.abc import Mapping, Sequence
from typing import Any

from melody_hf.checks import check_cue_count, check_number, is_number
from melody_hf.notices import warn

MAX_CHARACTERS = 10_000

Blend = dict[str, float]  # empty when there is no text
TextCue = tuple[float, Blend]  # the second at which a blend starts, and the blend


class Timeline:
    """Prompts that start at given seconds of the result: `Timeline({0: "harp", 20: "techno"})`."""

    def __init__(self, cues: Mapping[float, str | Mapping[str, float]]) -> None:
        if not isinstance(cues, Mapping) or not cues:
            raise ValueError(
                'A Timeline takes a dict of seconds to prompts, such as {0: "harp", 20: "techno"}.'
            )
        check_cue_count("prompts in the Timeline", len(cues))
        for seconds, prompt in cues.items():
            check_number("A Timeline's time", seconds, 0)
            if not as_blend(prompt):
                raise ValueError(
                    f"The Timeline's prompt at {seconds} s is empty. Describe the music there."
                )
        self.cues = dict(sorted(cues.items()))

    def __repr__(self) -> str:
        return f"Timeline({self.cues!r})"


Prompt = str | Mapping[str, float] | Timeline | None
Prompts = Prompt | Sequence[Prompt]


def as_blend(prompt: Any) -> Blend:
    if prompt is None or (isinstance(prompt, str) and not prompt.strip()):
        return {}
    blend = {prompt: 1.0} if isinstance(prompt, str) else prompt
    is_blend = isinstance(blend, Mapping) and all(isinstance(text, str) for text in blend)
    if not is_blend or not all(map(str.strip, blend)):
        raise ValueError(
            f"A prompt is a text, a dict of texts to weights, or a Timeline({{seconds: prompt}}), "
            f"not {prompt!r:.80}."
        )
    check_cue_count("texts in the blend", len(blend))
    for text, weight in blend.items():
        if len(text) > MAX_CHARACTERS:
            raise ValueError(
                f"The prompt has {len(text):,} characters. Shorten it to {MAX_CHARACTERS:,} or "
                "fewer."
            )
        if not is_number(weight):
            raise ValueError(f"The weight of {text!r:.80} must be a finite number, not {weight!r}.")
    total = sum(blend.values())
    if total <= 1e-9 * sum(map(abs, blend.values())):
        raise ValueError(
            "The weights of a blend must sum to more than zero. Give at least one text a larger "
            "weight."
        )
    return {text: float(weight / total) for text, weight in blend.items() if weight}


def as_cues(prompt: Prompt, has_audio: bool) -> list[TextCue]:
    """Each blend with its start in seconds. The first holds from 0, whatever its time."""
    cues = prompt.cues if isinstance(prompt, Timeline) else {0.0: prompt}
    blends = [(float(seconds), as_blend(cue)) for seconds, cue in cues.items()]
    if not blends[0][1] and not has_audio:
        raise ValueError(
            'The prompt is empty. Describe the music, such as "jazz piano", or give reference '
            "audio."
        )
    return blends


def as_prompt(cues: Mapping[float, Any]) -> Prompt:
    """The inverse of `as_cues`, in the plainest form."""
    own = {
        seconds: next(iter(cue)) if isinstance(cue, Mapping) and len(cue) == 1 else cue
        for seconds, cue in cues.items()
        if cue
    }
    return Timeline(own) if own.keys() - {0.0} else own.get(0.0)


def as_batch(prompts: Prompts) -> list[Prompt]:
    batch = list(prompts) if isinstance(prompts, list | tuple) else [prompts]
    if not batch:
        raise ValueError("The list of prompts is empty. Give at least one.")
    return batch  # type: ignore[return-value]


def warn_of_idle_cues(cues: list[TextCue], start: float, end: float) -> None:
    """Say where a timeline will not be played as written, in new music from `start` to `end`."""
    first = cues[0][0]
    if first > start + 0.05:
        warn(
            f"Nothing says what to play before {first:g} s, so the prompt for that time plays from "
            f"{start:g} s. Give a first prompt to change that."
        )
    if late := [seconds for seconds, _ in cues[1:] if seconds >= end]:
        warn(f"The music ends at {end:g} s, so the prompt at {late[0]:g} s is never played.")
