"""Whether a pipeline's components belong together."""

from collections.abc import Mapping, Sequence
from typing import Any

from melody_hf.audio.rates import TOKEN_RATE
from melody_hf.models.widener import NARROW_RATE
from melody_hf.notices import warn
from melody_hf.pipeline.request import Request
from melody_hf.scheduler import AngleScheduler
from melody_hf.storage.defaults import DEFAULT_MODEL
from melody_hf.storage.layout import outdated_component


def check_fit(components: Mapping[str, Any], advice: str = "") -> None:
    """`advice` is added where a model was trained on the tokens or latents of other weights."""
    scheduler, codec, dpd = components["scheduler"], components["vae"], components["dpd"]
    if not isinstance(scheduler, AngleScheduler):
        raise ValueError(
            f"DPD is trained on angles, which {type(scheduler).__name__} does not use. "
            'Set pipe.scheduler = melody_hf.AngleScheduler("linear" or "uniform", solver_order).'
        )
    names = ("vae", "semantic_tokenizer", "mulan", "lm", "dpd", "planner", "arranger")
    configs = {name: components[name].config for name in names if components.get(name) is not None}
    if outdated := outdated_component(configs):
        user, source = outdated
        raise ValueError(
            f"This pipeline's {user} was trained with another {source}. Train it again on this "
            f"one (examples/train_{user}.py), or put back the {source} that it was trained "
            f"with.{advice}"
        )
    if components["lm"].config.plan_tracks != dpd.config.plan_tracks:
        raise ValueError(
            "Only one of the LM and DPD follows a plan. Train both with --plan_tracks, or neither."
        )
    if components["lm"].config.note_tracks != dpd.config.note_tracks:
        raise ValueError(
            "Only one of the LM and DPD reads notes. Train both with --note_tracks, or neither."
        )
    text_size = configs["mulan"].text_size
    if (arranger := components.get("arranger")) and arranger.config.text_size != text_size:
        raise ValueError(
            f"The arranger reads a text encoder of width {arranger.config.text_size}, and this "
            f"pipeline's has {text_size}. Train it again on this one (examples/train_arranger.py)."
        )
    if components.get("widener") and (codec.sample_rate, codec.channels) != (NARROW_RATE, 1):
        raise ValueError(
            "The widener follows a codec that is mono at 24 kHz. Remove it, with "
            "pipe.register_modules(widener=None)."
        )
    frame_rate = dpd.config.frames_per_token * TOKEN_RATE
    has_rate = codec.sample_rate == frame_rate * codec.hop_length
    if not has_rate or codec.config.latent_channels != dpd.config.latent_channels:
        raise ValueError(
            f"DPD takes {frame_rate} frames a second of {dpd.config.latent_channels} channels, but "
            f"the codec gives {codec.sample_rate / codec.hop_length:g} of "
            f"{codec.config.latent_channels}. Set DPD's frames_per_token and latent_channels to "
            f"match; there are {TOKEN_RATE} tokens a second."
        )


def check_request_fits(lm_config: Any, request: Request) -> None:
    if not lm_config.beat_clock and any(row.constraints.bpm for row in request.rows):
        raise ValueError("This checkpoint has no beat clock, so it takes no bpm. Leave that out.")
    for name in () if lm_config.plan_tracks else ("bars", "chords"):
        if any(getattr(row.facts, name) for row in request.rows):
            warn(f"This checkpoint follows no plan, so the {name} in the prompt have no effect.")


def check_reads_notes(lm_config: Any, asked: Sequence[str]) -> None:
    if asked and not lm_config.note_tracks:
        advice = "Give the file as the plan, for its tune and chords, or load"
        raise ValueError(
            f"This checkpoint reads no notes, so it takes no {', '.join(asked)}. "
            f'{advice if lm_config.plan_tracks else "Load"} "{DEFAULT_MODEL}".'
        )


def check_follows_plan(lm_config: Any, asked: Sequence[str]) -> None:
    if asked and not lm_config.plan_tracks:
        raise ValueError(
            f"This checkpoint follows no plan, so it takes no {', '.join(asked)}. Load "
            f'"{DEFAULT_MODEL}", or leave that out.'
        )
