"""What the page asks for, and the call of the pipeline that it stands for."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from melody_hf.checks import check_bpm, check_count, check_number
from melody_hf.demo import limits
from melody_hf.demo.limits import checked_prompt
from melody_hf.music.plan import plan_from_text
from melody_hf.planning.constraints import check_constraints
from melody_hf.prompts.facts import read_facts

TAKE_ID = r"^[0-9a-f]{32}$"
TakeId = Annotated[str, Field(pattern=TAKE_ID)]
MUSICAL = ("bpm", "key", "time_signature", "chords", "form", "ending", "parts")
SAMPLING = ("num_inference_steps", "guidance_scale", "temperature")


class Order(BaseModel):
    """The same order gives the same take. `source`, `reference` and `melody` name other takes."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    verb: Literal["generate", "extend", "inpaint", "vary"]
    seed: float
    prompt: str | None = None
    negative_prompt: str | None = None
    seconds: float | None = None
    bpm: float | None = None
    key: str | None = None
    time_signature: str | None = None
    chords: str | None = None
    form: str | None = None
    ending: str | None = None
    parts: list[str] | None = None
    plan: str | None = None
    loop: bool = False
    layers: bool = False
    source: TakeId | None = None
    reference: TakeId | None = None
    melody: TakeId | None = None
    side: Literal["start", "end"] = "end"
    start: float | None = None
    end: float | None = None
    strength: float | None = None
    num_inference_steps: float | None = None
    guidance_scale: float | None = None
    temperature: float | None = None

    def arguments(self, source_seconds: float) -> dict[str, Any]:
        """All but the files. Raises what can be known to be wrong without the models."""
        limits.checked_seed(_whole(self.seed))
        arguments: dict[str, Any] = {"prompt": checked_prompt(self.prompt)}
        arguments |= self._verbs_own(source_seconds)
        arguments["negative_prompt"] = checked_prompt(self.negative_prompt, "negative prompt")
        for name in ("key", "time_signature", "chords", "form", "ending"):
            checked_prompt(getattr(self, name), f"{name.replace('_', ' ')} field")
        arguments |= {name: _whole(getattr(self, name)) for name in (*MUSICAL, *SAMPLING)}
        if self.plan is not None:
            checked_prompt(self.plan, "plan", limits.PLAN_CHARACTERS)
            arguments["plan"] = plan_from_text(self.plan)
            limits.check_length("The plan", arguments["plan"].duration or 0)
        check_bpm(self.bpm)
        check_constraints(arguments)
        if self.num_inference_steps is not None:
            check_count("The steps", arguments["num_inference_steps"], 1, limits.STEPS)
        return {name: value for name, value in arguments.items() if value is not None}

    def changed(self, source_seconds: float) -> tuple[float, float] | None:
        """The seconds of an edit's result that are new."""
        if self.verb == "extend":
            start = source_seconds * (self.side == "end")
            return start, start + (self.seconds or 0)
        return (self.start or 0, self.end or 0) if self.verb == "inpaint" else None

    def _verbs_own(self, source_seconds: float) -> dict[str, Any]:
        if (self.verb == "generate") != (self.source is None) or (self.source and self.layers):
            raise ValueError("An edit needs a source take, and a new piece has none.")
        if self.verb == "generate":
            return self._of_new_piece()
        if self.verb == "extend":
            check_number("The seconds to add", self.seconds, 1, limits.ADDED_SECONDS)
            limits.check_extension(source_seconds, self.seconds or 0)
            return {
                "seconds": _whole(self.seconds),
                "side": "start" * (self.side == "start") or None,
            }
        if self.verb == "inpaint":
            check_number("The start", self.start, 0, round(source_seconds, 2))
            check_number("The end", self.end, self.start or 0, round(source_seconds, 2))
            return {"regions": [(self.start, min(self.end or 0, source_seconds))]}
        check_number("The strength", self.strength, 0, 1)
        return {"strength": self.strength}

    def _of_new_piece(self) -> dict[str, Any]:
        if not (prompt := checked_prompt(self.prompt)) and not self.reference:
            raise ValueError("The prompt is empty. Name a style, an instrument or a mood.")
        if self.seconds is not None:
            check_number("The length in seconds", self.seconds, 1, limits.PIECE_SECONDS)
        elif prompt:
            limits.check_length("The piece in the prompt", read_facts({prompt: 1}).seconds or 0)
        return {"audio_duration": _whole(self.seconds), "loop": self.loop or None}


def _whole(value: Any) -> Any:
    """JavaScript has one kind of number."""
    return int(value) if isinstance(value, float) and value.is_integer() else value
