"""The tempo, key and plan of a recording that is edited: as its file states them, or as found."""

import numpy as np

from melody_hf.analysis.beats import Beat, estimate_beat
from melody_hf.audio.channels import to_mono
from melody_hf.audio.rates import ANALYSIS_RATE
from melody_hf.audio.read import Audio
from melody_hf.checks import Region
from melody_hf.music.plan import Plan

STEADY_SECONDS = 32  # a longer performance drifts away from any one tempo
BRIDGED_SECONDS = 4  # over a longer gap, the two sides may have drifted apart
TEMPO_CONFUSIONS = (1, 2, 1 / 2, 3 / 2, 2 / 3, 4 / 3, 3 / 4)


def known_plan(audio: Audio) -> Plan:
    return Plan()


def known_beat(known: Plan, seconds: float) -> Beat | None:
    """At that second, if the plan has sections. Each may restart the bar."""
    if not (known.sections and known.bpm):
        return None
    starts = [section.start or 0.0 for section in known.sections]
    start = max([starts[0], *(each for each in starts if each <= seconds)])
    return Beat(known.bpm, known.beats_per_bar or 4, start)


def steady_beat(audio: Audio, stated_bpm: float | None) -> Beat | None:
    return _find_beat(to_mono(audio), stated_bpm) if audio.seconds <= STEADY_SECONDS else None


def beat_around(
    before: np.ndarray, after: np.ndarray, gap: Region, stated_bpm: float | None
) -> Beat | None:
    """The beat of the mono music on both sides of `gap`, in the recording's time."""
    start, end = gap
    origin = start - len(before) / ANALYSIS_RATE
    if len(after) and end - start < BRIDGED_SECONDS:
        silence = np.zeros(round((end - start) * ANALYSIS_RATE), np.float32)
        music = np.concatenate([before, silence, after])
    elif len(before) >= len(after):
        music = before
    else:
        music, origin = after, end
    beat = _find_beat(music, stated_bpm)
    return beat and Beat(beat.bpm, beat.beats_per_bar, beat.first_beat + origin)


def _find_beat(mono: np.ndarray, stated_bpm: float | None) -> Beat | None:
    """A stated tempo may be rounded, or wrong. So it only says which pulse is the beat."""
    beat = estimate_beat(mono, ANALYSIS_RATE)
    if stated_bpm is None:
        return beat
    tempi = [beat.bpm * ratio for ratio in TEMPO_CONFUSIONS] if beat else [stated_bpm]
    near = [bpm for bpm in tempi if abs(bpm / stated_bpm - 1) < 0.01]
    return estimate_beat(mono, ANALYSIS_RATE, bpm=near[0]) if near else beat
