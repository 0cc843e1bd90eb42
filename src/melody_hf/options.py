"""The options of a request, defined once for the pipeline, the flags, a sheet and the page.

Importing this needs no torch.
"""

import math
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple, TypedDict

from melody_hf import checks
from melody_hf.durations import has_unclear_comma, parse_seconds
from melody_hf.files import user_path
from melody_hf.notices import warn

if TYPE_CHECKING:
    from torch import Generator, Tensor

    from melody_hf.audio.read import AudioInput
    from melody_hf.files import PathLike
    from melody_hf.music.plan import Plan
    from melody_hf.music.score import Score
    from melody_hf.prompts.forms import Prompts

StepCallback = Callable[..., "dict[str, Tensor] | None"]
Kind = Literal[
    "text", "words", "number", "levels", "whole", "time", "times", "pairs", "file", "folder",
    "switch",
]  # fmt: skip
YES, NO = ("yes", "y", "true", "1", "x", "✓"), ("no", "n", "false", "0", "-")


class Option(NamedTuple):
    help: str
    kind: Kind | None = None  # of its typed text; None for what only Python can give
    limits: tuple[float, float] | None = None
    unit: str = ""  # which may be typed after a number
    flag: str | None = None  # its name as a flag or a column, if that is another

    def read(self, name: str, text: str) -> Any:
        """The value of what a person typed. Errors call the option `name`."""
        match self.kind:
            case "file" | "folder":
                return user_path(text)
            case "switch" if text.lower() not in YES + NO:
                raise ValueError(f"{name} is {text!r}. Write yes or no.")
            case "switch":
                return text.lower() in YES
            case "times":
                return [_seconds(name, each) for each in _split_times(name, text)]
            case "pairs":
                return _pairs(name, text)
            case "levels":
                return _levels(name, text)
            case "time" | "number" | "whole":
                value = _seconds(name, text) if self.kind == "time" else self._number(name, text)
                self.check(name, value)
                return value
        return text

    def check(self, name: str, value: Any) -> None:
        """That a number is within the limits."""
        if self.limits:
            check = checks.check_count if self.kind == "whole" else checks.check_number
            check(name, value, *self.limits)

    def _number(self, name: str, text: str) -> float:
        plain = re.sub("[−–]", "-", unicodedata.normalize("NFKC", text).lower().strip())
        plain = re.sub(rf"[ -]?({self.unit})$", "", plain)
        if self.kind == "whole":
            if self.unit == "hz":  # only a rate is sure to be in the thousands
                plain = re.sub(r"(?<=\d)[,.' ](?=\d{3}$)", "", plain)
            if plain.isdecimal():
                return int(plain)  # a float would round a long seed
        try:
            number = float(plain if has_unclear_comma(plain) else plain.replace(",", "."))
        except ValueError:
            raise ValueError(f"{name} is {text!r}. Give a number.") from None
        return int(number) if self.kind == "whole" and number.is_integer() else number


def dashed(flag: str) -> str:
    return f"--{flag.replace('_', '-')}"


def _seconds(name: str, text: str) -> float:
    try:
        return parse_seconds(text)
    except ValueError as error:
        raise ValueError(f"{name} is {text!r}. {error}") from None


def _split_times(name: str, text: str) -> list[str]:
    has_two_units = ";" not in text and re.search(r"\d ?m[a-z]* \d+(?: ?s|$)", text, re.I)
    if has_two_units or re.search(r"\d,\d{2}", text):
        advice = "Write 1:30 or 60; 30." if has_two_units else "Write 12.5 or 12; 30."
        raise ValueError(f"{name} is {text!r}, which may be one time or two. {advice}")
    if re.fullmatch(r"\d+,\d", text.strip()):
        warn(f"{name} is {text!r}, which is read as one time. For two, write 2; 4.")
    separator = ";" if ";" in text else r",\s|\s+(?=\d)"
    return [each for each in re.split(separator, text) if each.strip()]


def _pairs(name: str, text: str) -> list[list[str]]:
    pairs = [each.split(maxsplit=1) for each in text.split(";") if each.strip()]
    if any(len(pair) != 2 for pair in pairs):
        raise ValueError(
            f'{name} is {text!r}. Write a number and a text, as in "12 techno; 30 rock".'
        )
    return pairs


def _levels(name: str, text: str) -> float | dict[float, float]:
    """Of "0.3" or "30%", or by time of "0 0.3; 0:20 0.9"."""

    def level(text: str) -> float:
        if text.endswith("%"):
            return Option("A percentage.", "number", (0, 100), "%").read(name, text) / 100
        return Option("A level.", "number", (0, 1)).read(name, text)

    plain = re.sub(r"\s+%", "%", unicodedata.normalize("NFKC", text))
    entries = [each.strip() for each in re.split(r"[;\n]|,\s", plain) if each.strip()]
    pairs = [re.fullmatch(r"(.*[^\s:=]):?[\s=]+([^\s=]+)", each) for each in entries]
    if pairs == [None]:
        return level(entries[0])
    levels = {_seconds(name, pair[1]): level(pair[2]) for pair in pairs if pair}
    if not levels or len(levels) < len(pairs):
        raise ValueError(
            f'{name} is {text!r}. Write one level, or one for each time, as in "0 0.3; 0:20 0.9".'
        )
    return levels


class Options(TypedDict, total=False):
    """Options that every verb takes. A sampling setting left at None is the checkpoint's, and
    `bpm`, `bars`, `key` and `negative_prompt` take a list for a batch.
    """

    negative_prompt: Annotated["Prompts", Option("What to steer away from.", "text")]
    reference_audio: Annotated["AudioInput | None", Option("Music whose style to follow.", "file")]
    prompt_embeds: Annotated["Tensor | None", Option("From `encode_prompt`, in place of a text.")]
    negative_prompt_embeds: Annotated["Tensor | None", Option("The same, for `negative_prompt`.")]
    bpm: Annotated[
        float | Sequence[float | None] | None,
        Option("The tempo. Default: the prompt's, or the models'.", "number", checks.BPMS, "bpm"),
    ]
    bars: Annotated[
        int | Sequence[int | None] | None,
        Option("The length in bars, in place of seconds.", "whole", (1, checks.MAX_BARS), "bars?"),
    ]
    key: Annotated[str | Sequence[str | None] | None, Option('Such as "Eb minor".', "text")]
    time_signature: Annotated[str | None, Option('Such as "3/4".', "text")]
    chords: Annotated[
        str | None, Option('Such as "Cm7 F7 | Bbmaj7", repeated to fill the piece.', "text")
    ]
    melody: Annotated[
        "AudioInput | None", Option("MIDI, a hummed tune or a full mix, for the lead.", "file")
    ]
    form: Annotated[
        str | Sequence[str] | None,
        Option('Exactly these sections, such as "intro verse chorus outro".', "text"),
    ]
    ending: Annotated[str | None, Option('"final" (a closing chord), "fade" or "none".', "text")]
    parts: Annotated[
        Sequence[str] | None, Option("Only these of lead, harmony, bass and drums.", "words")
    ]
    band: Annotated[
        str | Sequence[str] | Mapping[str, Sequence[str]] | None,
        Option('Exactly these, as in "flute, drums" or "lead: flute; bass: tuba".', "text"),
    ]
    intensity: Annotated[
        float | Mapping[float, float] | None,
        Option('How full and busy, from 0 to 1. By time: "0 0.3; 0:20 0.9".', "levels"),
    ]
    hits: Annotated[
        Sequence[float] | None, Option("Times at which a section starts, with a lift.", "times")
    ]
    plan: Annotated[
        "Plan | PathLike | None",
        Option("A plan (.toml or .mid). The planner fills in what it leaves open.", "file"),
    ]
    score: Annotated[
        "Score | PathLike | None",
        Option("A MIDI file, or a take's file, to play note for note.", "file"),
    ]
    like: Annotated[
        "object | PathLike | None",
        Option("A take, or its file, to revise. All that is not given stays as it is.", "file"),
    ]
    redo: Annotated[
        str | Sequence[str] | None,
        Option('The parts or sections of `like` to write anew: "drums", "chorus 2".', "words"),
    ]
    sample_rate: Annotated[
        int | None,
        Option("Default: the model's, or an edit's input's.", "whole", checks.OUTPUT_RATES, "hz"),
    ]
    channels: Annotated[
        int | None, Option("1 or 2. Default: the model's, or an edit's input's.", "whole", (1, 2))
    ]
    loudness: Annotated[
        float | None,
        Option("In LUFS, such as -16. Peaks stay under -1 dBTP.", "number", checks.LUFS, "lufs|db"),
    ]
    num_inference_steps: Annotated[
        int | None,
        Option("Diffusion steps for each window.", "whole", (1, checks.MAX_STEPS), flag="steps"),
    ]
    guidance_scale: Annotated[
        float | None,
        Option("Classifier-free guidance on DPD; 1 is none.", "number", (0, checks.MAX_GUIDANCE)),
    ]
    guided_share: Annotated[float | None, Option("The share of DPD's steps that are guided.")]
    lm_guidance_scale: Annotated[float | None, Option("Guidance on the LM; 1 is none.")]
    plan_guidance_scale: Annotated[
        float | None, Option("Guidance on the LM for the plan's notes alone; 1 is none.")
    ]
    lm_passes: Annotated[
        int | None, Option("The LM's passes over a score's window; 0 is token by token.")
    ]
    temperature: Annotated[float | None, Option("Of the LM's sampling.", "number", (0, math.inf))]
    top_k: Annotated[int | None, Option("The LM samples from so many tokens; 0 is all.")]
    top_p: Annotated[float | None, Option("The LM samples from tokens of this total probability.")]
    num_waveforms_per_prompt: Annotated[
        int,
        Option("Takes of each prompt, best first.", "whole", (1, checks.MAX_OUTPUTS), flag="count"),
    ]
    generator: Annotated[
        "Generator | Sequence[Generator] | None",
        Option("One, or one for each output. It covers every random choice."),
    ]
    output_type: Annotated[str, Option('"np", "pt", or "latent" for what `vae.decode` takes.')]
    return_dict: Annotated[bool, Option("If false, the result is the tuple `(audios,)`.")]
    callback_on_step_end: Annotated[
        StepCallback | None,
        Option("Called as `(pipe, step, angle, tensors)`; may return changed tensors."),
    ]
    callback_on_step_end_tensor_inputs: Annotated[
        Sequence[str] | None,
        Option('Of "latents" (the default), "prompt_embeds" and "negative_prompt_embeds".'),
    ]


OPTIONS: dict[str, Option] = {
    name: annotation.__metadata__[0] for name, annotation in Options.__annotations__.items()
}
# The arguments that only some verbs have.
VERB_OPTIONS = {
    "prompt": Option('What to play, such as "jazz piano".', "text"),
    "audio_duration": Option(
        "Such as 90 or 1:30. Default: the plan's, melody's or prompt's, or 10 s.",
        "time",
        (0, checks.MAX_SECONDS),
        flag="duration",
    ),
    "loop": Option("Make the end run into the start.", "switch"),
    "seconds": Option("How much to add. Default: 10.", "time", (0, checks.MAX_SECONDS)),
    "side": Option('"end", or "start" to add an intro.', "text"),
    "strength": Option("From 0, nearly the same, to 1. Default: 0.5.", "number", (0, 1)),
}
SEED = Option("Default: a random one, which the file records.", "whole", (0, 2**63 - 1))
