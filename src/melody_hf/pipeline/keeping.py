"""What a revision keeps of its take's sound: samples, timbre and level."""

import functools
from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from melody_hf.audio.channels import to_mono, with_channels
from melody_hf.audio.loudness import gain_to_working_level, rms
from melody_hf.checks import Region
from melody_hf.models.plan_sequence import PlanSequence
from melody_hf.music.score import Score
from melody_hf.music.score_changes import SLACK
from melody_hf.music.score_matching import Match, matches
from melody_hf.music.tracks import Lineup
from melody_hf.notices import warn
from melody_hf.pipeline.patching import Kept
from melody_hf.pipeline.pieces import PlannedPiece
from melody_hf.pipeline.revision import NOTES, PLAYERS, SOUND, Revision
from melody_hf.pipeline.takes import Take
from melody_hf.sampling.session import Models
from melody_hf.sampling.timbre import LONGEST, timbre_of

LISTED_GAPS = 4


def with_sound_of_take(models: Models, piece: PlannedPiece, has_latents: bool) -> PlannedPiece:
    """With `has_latents`, the call gives or returns those of the whole piece."""
    revision, tracks, plans = piece.row.revision, piece.tracks, piece.conditioning.plans
    if not (revision and revision.arguments is not None and tracks and plans):
        return piece
    take, changes = revision.take, revision.changes
    assert take.plan
    found: list[Match] = []
    if revision.keeps_samples and not has_latents:
        old = take.score if take.score and tracks.score else Score((), take.plan)
        stale = [(tracks.played_at(a), tracks.played_at(b)) for a, b, _ in revision.redone]
        found = matches(tracks.score or Score((), tracks.plan), old, stale)
    if found and found[-1].end < (piece.intro_seconds or 0) + SLACK:  # a loop needs its own
        found = []
    gaps = _gaps(found, piece.new_seconds)
    _note_what_is_new(revision, found, gaps, bool(take.score and tracks.score), piece.new_seconds)
    if not revision.keeps_sound:
        return piece
    mono = with_channels(take.audio.samples[:, ::7], 1)  # enough for its level
    gain = gain_to_working_level(mono)
    timbres = _timbres(models, take, gain)
    piece = piece._replace(conditioning=replace(piece.conditioning, earlier_timbre=timbres))
    if not found:
        is_as_full = not changes & (PLAYERS | {"plan", "score"})
        return piece._replace(level=rms(mono) if is_as_full else None)
    loop_start = PlanSequence([(0.0, take.tracks)]).intro_seconds if take.is_loop else None
    return piece._replace(kept=Kept(take.audio, loop_start, found, gain))


def _timbres(models: Models, take: Take, gain: float) -> Callable[[Lineup], Tensor | None]:
    """Of a line-up's longest section. One that the take lacks would get others' sound."""
    tracks, excerpts = take.tracks, {}
    for section in sorted(tracks.plan.sections, key=lambda section: section.bars):
        start, end = tracks.played_at(section.start or 0), tracks.played_at(section.end or 0)
        excerpts[tracks.lineup_at((start + end) / 2)] = start, min(end, start + LONGEST)

    @functools.cache
    def timbre(lineup: Lineup) -> Tensor | None:
        region = excerpts.get(lineup)
        return timbre_of(models, to_mono(take.audio.excerpt(*region)), gain) if region else None

    return timbre


def _gaps(found: list[Match], seconds: float) -> list[Region]:
    starts, ends = [0.0, *(each.end for each in found)], [*(each.start for each in found), seconds]
    return [
        (start, end) for start, end in zip(starts, ends, strict=True) if end - start > 2 * SLACK
    ]


def _note_what_is_new(
    revision: Revision, found: list[Match], gaps: list[Region], has_score: bool, seconds: float
) -> None:
    changes, take = revision.changes, revision.take
    is_in_place = len(found) == 1 and abs(found[0].start - found[0].source) < SLACK
    is_same = is_in_place and not gaps and abs(seconds - take.audio.seconds) < SLACK
    if is_same and (idle := sorted(changes & NOTES - {"loop"})):
        warn(f"With this {' and '.join(idle)}, the take has the same notes, so its music stays.")
    is_replay = not changes & (NOTES | SOUND) and "like" not in take.recipe["also"]
    if has_score or is_replay or not gaps:
        return
    times = [f"{start:.1f} to {end:.1f} s" for start, end in gaps[:LISTED_GAPS]]
    where = f" from {', '.join(times)}{' and later' * (len(gaps) > LISTED_GAPS)}" * bool(found)
    cause = "This checkpoint reads no notes" if take.score else f"{take.name} has no score"
    warn(f"{cause}, so the performance is new{where}. It follows the take's plan.")
