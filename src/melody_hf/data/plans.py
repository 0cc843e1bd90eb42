"""A recording's plan, from a file beside it and from its row in a sheet."""

import dataclasses
import logging
import math
from pathlib import Path

from melody_hf.data.labels import Labels
from melody_hf.music.chords import MAX_BARS, parse_chords
from melody_hf.music.plan import MIDI_SUFFIXES, Plan, Section, plan_from_midi

logger = logging.getLogger(__name__)

PLAN_SUFFIXES = (".plan.toml", ".mid", ".midi")  # the first that is there counts


def plan_of(labels: Labels, file: Path | None, seconds: float) -> tuple[Plan | None, Labels]:
    """The plan, and the labels with the beat that it gives. A sheet outranks the file."""
    plan = _load(file) if file else None
    if plan is None and not (labels.key or labels.chords):
        return None, labels
    own = plan or Plan()
    signature = labels.time_signature or own.time_signature
    if labels.beats_per_bar not in (None, Plan(time_signature=signature).beats_per_bar):
        signature = f"{labels.beats_per_bar}/4"
    bpm = own.bpm if labels.bpm is None else labels.bpm
    first_beat = own.first_beat if labels.first_beat is None else labels.first_beat
    # Bars have times only when both the tempo and the place of bar 1 are given.
    is_timed = bool(bpm and (own.bpm or labels.first_beat is not None))
    timing = Plan(bpm if is_timed else None, None, signature or ("4/4" if is_timed else None))
    sections = own.sections
    if labels.chords:
        bars = len(parse_chords(labels.chords))
        if timing.bpm and timing.beats_per_bar:
            beats = (seconds - first_beat) * timing.bpm / 60
            bars = max(bars, min(MAX_BARS, math.ceil(beats / timing.beats_per_bar)))
        sections = [Section(None, bars, labels.chords)]
    try:
        key = labels.key or own.key
        plan = Plan(timing.bpm, key, timing.time_signature, sections, own.ending, first_beat)
    except ValueError as error:
        logger.warning("%s does not fit its row in the sheet, and is not used. %s", file, error)
        return plan_of(labels, None, seconds)
    if plan.bpm:
        labels = dataclasses.replace(
            labels, bpm=plan.bpm, beats_per_bar=plan.beats_per_bar, first_beat=first_beat
        )
    return plan, labels


def _load(file: Path) -> Plan | None:
    try:
        return (
            plan_from_midi(file, in_time=True)
            if file.suffix.lower() in MIDI_SUFFIXES
            else Plan.load(file)
        )
    except (ValueError, OSError) as error:
        logger.warning("The recording is used without its plan, %s. %s", file.name, error)
        return None
