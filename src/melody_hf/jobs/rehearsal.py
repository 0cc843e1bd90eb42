"""Finding what the pipeline would refuse, without waiting for its models."""

import copy
from typing import TYPE_CHECKING, Any, NoReturn

from melody_hf.checks import DEFAULT_SECONDS, SHORTEST_LOOP
from melody_hf.notices import collected
from melody_hf.prompts.tempo import split_tempo

if TYPE_CHECKING:
    from melody_hf.pipeline.melody import MeLoDyPipeline
    from melody_hf.pipeline.request import Request, Row

# The planner can follow these in any combination that a request may hold.
HARMLESS = {"key", "time_signature", "ending", "parts"}
SAFE_SECONDS = 600  # even the shortest bars at the fastest tempo are few enough for a plan


class _Checked(Exception):
    """Carries a request that has passed the pipeline's checks."""


def request_of(pipe: "MeLoDyPipeline", method: str, arguments: dict[str, Any]) -> "Request":
    """Every verb checks its request before `_begin`, where a copy of the pipeline stops."""

    def stop(request: "Request") -> NoReturn:
        raise _Checked(request)

    rehearsal = copy.copy(pipe)
    rehearsal.__dict__["_begin"] = stop
    try:
        with collected():  # the notices come again
            getattr(rehearsal, method)(**arguments)
    except _Checked as checked:
        request: Request = checked.args[0]
    else:
        raise AssertionError(f"{method} ran with no request.")
    if pipe.lm.config.beat_clock:
        for _, blend in request.rows[0].texts:
            split_tempo(blend)  # which checks a tempo in the prompt
    return request


def planning_may_refuse(row: "Row") -> bool:
    """Whether it asks for things that only planning can tell to clash, as a form and a length."""
    own, facts = row.constraints, row.facts
    asked = {*own.named} - HARMLESS - ({"intensity"} if isinstance(own.intensity, float) else set())
    has_safe_length = SHORTEST_LOOP <= (row.stated_seconds or DEFAULT_SECONDS) <= SAFE_SECONDS
    return bool(asked or facts.bars or facts.chords or row.texts[1:]) or not has_safe_length
