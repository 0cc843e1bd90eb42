"""A recording's plan, from a file beside it and from its row in a sheet."""

import logging
import math
from dataclasses import replace
from pathlib import Path

from melody_hf.data.labels import Labels
from melody_hf.data.scores import keeps_time
from melody_hf.data.source import Recording
from melody_hf.music.chords import MAX_BARS, parse_chords
from melody_hf.music.keys import parse_key
from melody_hf.music.metre import parse_time_signature
from melody_hf.music.plan import MIDI_SUFFIXES, Plan, Section, plan_from_midi
from melody_hf.music.score import Score

logger = logging.getLogger(__name__)


def plan_of(
    recording: Recording, score: Score | None, seconds: float
) -> tuple[Plan | None, Labels]:
    """The plan, and the labels with the beat that it gives. A sheet outranks the files."""
    file = recording.plan_file
    plan = _load(file) if file else None
    if plan is None and (file := recording.midi_file):
        if score is None:
            plan = _load(file)
        elif keeps_time(score):
            plan = score.plan
    return _with_labels(plan, file, recording.labels, seconds)


def _with_labels(
    plan: Plan | None, file: Path | None, labels: Labels, seconds: float
) -> tuple[Plan | None, Labels]:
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
    bpm, signature = (bpm, signature or "4/4") if is_timed else (None, signature)
    header = Plan(bpm, labels.key or own.key, signature, (), own.ending, first_beat)
    try:
        sections = [_section(labels.chords, header, seconds)] if labels.chords else own.sections
        plan = replace(header, sections=sections)
    except ValueError as error:
        unused = file or f"The chart {labels.chords!r}"
        logger.warning("%s does not fit its row in the sheet, and is not used. %s", unused, error)
        return _with_labels(None, None, labels if file else replace(labels, chords=None), seconds)
    if plan.bpm:
        labels = replace(labels, bpm=bpm, beats_per_bar=plan.beats_per_bar, first_beat=first_beat)
    return plan, labels


def _section(chords: str, header: Plan, seconds: float) -> Section:
    """The chords repeat to the end of the recording, if the bars have times."""
    key = parse_key(header.key) if header.key else None
    signature = parse_time_signature(header.time_signature) if header.time_signature else None
    bars = len(parse_chords(chords, key, signature))
    if header.bpm and signature:
        beats = (seconds - header.first_beat) * header.bpm / 60
        bars = max(bars, min(MAX_BARS, math.ceil(beats / signature.beats)))
    return Section(None, bars, chords)


def _load(file: Path) -> Plan | None:
    try:
        is_midi = file.suffix.lower() in MIDI_SUFFIXES
        return plan_from_midi(file, in_time=True) if is_midi else Plan.load(file)
    except (ValueError, OSError) as error:
        logger.warning("The recording is used without its plan, %s. %s", file.name, error)
        return None
