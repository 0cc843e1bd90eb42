"""The sampling settings of one call."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from melody_hf.checks import MAX_GUIDANCE, MAX_STEPS, check_count, check_number

LM_SETTINGS = (
    "lm_guidance_scale", "plan_guidance_scale", "lm_passes", "temperature", "top_k", "top_p",
)  # fmt: skip
MOST_PASSES = 16  # more would be slower than writing token by token


@dataclass(frozen=True)
class Settings:
    """The paper's, which a checkpoint's `defaults` replace, and a call's arguments after those."""

    num_inference_steps: int = 20
    guidance_scale: float = 2.5
    guided_share: float = 1.0
    lm_guidance_scale: float = 1.0
    temperature: float = 1.0
    top_k: int = 0  # 0 keeps every token
    top_p: float = 1.0
    plan_guidance_scale: float = 1.0
    lm_passes: int = 0  # over a window whose notes are all known; 0 writes token by token

    def __post_init__(self) -> None:
        check_count("num_inference_steps", self.num_inference_steps, 1, MAX_STEPS)
        check_count("lm_passes", self.lm_passes, 0, MOST_PASSES)
        check_count("top_k", self.top_k, 0)
        for name in ("top_p", "guided_share"):
            check_number(name, getattr(self, name), 0, 1)
        for name in ("guidance_scale", "lm_guidance_scale", "plan_guidance_scale", "temperature"):
            check_number(name, getattr(self, name), 0, MAX_GUIDANCE)


def defaults_of(
    stored: Mapping[str, Any] | None, student: Mapping[str, Any] | None
) -> dict[str, Any]:
    """A checkpoint's settings. A distilled DPD's own take the place of its teacher's."""
    return {**(stored or {}), **(student or {})}
