"""Where to cut a recording, for an exact length or for a loop."""

from typing import NamedTuple

import numpy as np

from melody_hf.audio.read import Audio
from melody_hf.checks import SHORTEST_LOOP
from melody_hf.fitting.features import Features, find_last_note
from melody_hf.fitting.joins import MOST_ALIGNING, Cut, cut_for
from melody_hf.fitting.jumps import JUMP, find_jumps
from melody_hf.fitting.routes import SHORTEST_RUN, Goal, best_route, cost_of_joins, starts

KEPT_SECONDS, KEPT_SHARE = 5.0, 0.25  # of the opening and of the ending: the smaller of the two
LAST_NOTE_SHARE = 0.6  # the ending is longer, up to so much, to hold all of the last note
SHORTEST_SIDE = 0.5  # seconds of either, if nothing else will do
# Whole bars seldom add up to the length. The rest comes off the quiet after the last note, or is
# added there as silence: at most the smaller of these two.
SILENCE_SECONDS, SILENCE_SHARE = 3.0, 0.1
LOOP_TOLERANCE = 0.1  # of the length that was asked for
LEAST_LOOP_SECONDS, LEAST_LOOP_SHARE = 20.0, 0.3  # where none was: the smaller of the two
MISS_COST = 1.5  # of a loop that is neither, which only a poor join or a broken bar outweighs
LOOP_STARTS = 200  # how many loops the search begins with


class Cuts(NamedTuple):
    """The recording plays from sample `start` to sample `end`, and jumps at each cut."""

    start: int
    cuts: list[Cut]
    end: int


def cuts_for_length(audio: Audio, features: Features, seconds: float) -> Cuts | None:
    """They miss the length by no more than the ending can make up. None if no cuts do."""
    start, end = features.sound
    quiet, silence = audio.seconds - end, min(SILENCE_SECONDS, SILENCE_SHARE * seconds)
    music = min(seconds, end) - start
    kept = min(KEPT_SECONDS, KEPT_SHARE * music)
    ending = np.clip(end - find_last_note(features), kept, LAST_NOTE_SHARE * music)

    def cost_of_length(lengths: np.ndarray) -> np.ndarray:
        added = seconds - lengths
        idle = (quiet + added) / seconds  # the share of the result that follows its last note
        cost = 0.08 * np.square(added.clip(min=0)) + 0.002 * np.abs(added) + idle
        return np.where((added >= -quiet - 1e-6) & (added <= silence), cost, np.inf)

    spare = audio.seconds - seconds
    wanted = (spare - quiet, spare + silence) if spare > 0 else (-spare - silence, quiet - spare)
    jumps, cuts = _jumps_of(audio, features, wanted, reach=seconds)
    whole = starts(*np.array([[start + kept], [end], [audio.seconds], [0.0]]))
    goal = Goal(seconds + quiet, ending, cost_of_length)
    while route := best_route(whole, jumps, goal):
        taken = route[1]
        was_cut = set(taken) <= cuts.keys()
        bounds = start + kept - SHORTEST_RUN, end - ending + SHORTEST_RUN
        for index, room in _rooms(taken, jumps, bounds).items():
            cuts[index] = cuts.get(index) or cut_for(jumps[index], room, audio, features)
            places = np.divide(cuts[index][:2], audio.sample_rate)
            jumps["leaves"][index], jumps["resumes"][index] = places
        # Cutting changes a jump by some milliseconds, after which its route may no longer do.
        gained = np.sum(jumps["leaves"][taken] - jumps["resumes"][taken])
        if was_cut or cost_of_length(audio.seconds + gained) < np.inf:
            return Cuts(0, [cuts[index] for index in taken], audio.samples.shape[1])
    if not start + 2 * SHORTEST_SIDE <= seconds < end:
        return None
    # No two onsets are the right distance apart, so the middle is taken out.
    leaves = round((start + seconds) / 2 * audio.sample_rate)
    resumes = leaves + round((end - seconds) * audio.sample_rate)
    fade = round(SHORTEST_SIDE / 2 * audio.sample_rate)
    return Cuts(0, [Cut(leaves, resumes, fade, is_rough=True)], audio.samples.shape[1])


def cuts_for_loop(audio: Audio, features: Features, seconds: float | None) -> Cuts | None:
    """The last cut leads back to the start. Without `seconds`, a longer loop is a better one."""
    if seconds is None and (own := _own_loop(audio)):
        return Cuts(own.resumes, [own], own.resumes)
    target = seconds or audio.seconds
    wanted = target * (1 - LOOP_TOLERANCE if seconds else 0.5), target * (1 + LOOP_TOLERANCE)
    jumps, cuts = _jumps_of(audio, features, wanted, reach=np.inf)

    def cost_of_length(lengths: np.ndarray) -> np.ndarray:
        lengths = lengths.clip(min=1e-3)
        error = np.log(lengths / target)
        if seconds is None:
            least = min(LEAST_LOOP_SECONDS, LEAST_LOOP_SHARE * audio.seconds)
            return 0.1 * np.square(error) + MISS_COST * (lengths < least) * least / lengths
        misses = np.abs(lengths - seconds) + MOST_ALIGNING > LOOP_TOLERANCE * seconds
        return 0.05 * np.square(error / LOOP_TOLERANCE) + MISS_COST * misses

    backward = np.flatnonzero(jumps["leaves"] > jumps["resumes"])
    if not len(backward):
        return None
    lengths, costs = (jumps["leaves"] - jumps["resumes"])[backward], cost_of_joins(jumps[backward])
    # A loop that is too short may grow by jumps of its own.
    best = np.argsort(costs + cost_of_length(lengths))[:LOOP_STARTS]
    closing = jumps[backward[best]]
    loops = starts(closing["resumes"] + SHORTEST_RUN, closing["leaves"], lengths[best], costs[best])
    goal = Goal(wanted[1], SHORTEST_RUN, cost_of_length)
    route = best_route(loops, jumps if seconds else jumps[:0], goal)
    assert route is not None  # a loop may have any length
    taken = np.append(route[1], backward[best[route[0]]])
    bounds = jumps["resumes"][taken[-1]], jumps["leaves"][taken[0]]
    for index, room in _rooms(taken, jumps, bounds).items():
        cuts[index] = cuts.get(index) or cut_for(jumps[index], room, audio, features)
    start = cuts[taken[-1]].resumes
    return Cuts(start, [cuts[index] for index in taken], start)


def _rooms(
    taken: np.ndarray, jumps: np.ndarray, bounds: tuple[float, float]
) -> dict[int, np.ndarray]:
    """How far each jump may slide back and on, in a route that plays between `bounds`.

    The joins at the two ends of a run each get half of the seconds that it can spare.
    """
    route = jumps[taken]
    runs = np.append(route["leaves"], bounds[1]) - np.append(bounds[0], route["resumes"])
    room = (np.stack([runs[:-1], runs[1:]], 1) - SHORTEST_RUN) / 2
    return {each: room[taken == each].min(0) for each in set(taken)}


def _jumps_of(
    audio: Audio, features: Features, wanted: tuple[float, float], reach: float
) -> tuple[np.ndarray, dict[int, Cut]]:
    """And the cuts of those that are exact already, by their indices."""
    jumps, own = find_jumps(features, wanted, reach), _own_loop(audio)
    if not own:
        return jumps, {}
    leaves, resumes = np.divide(own[:2], audio.sample_rate)
    jump = np.array([(leaves, resumes, 0, False)], JUMP)
    return np.concatenate([jumps, jump]), {len(jumps): own}


def _own_loop(audio: Audio) -> Cut | None:
    """A file's loop points are a perfect jump, unless they only hold one note of a sampler."""
    loop = audio.markup.loop_samples(audio.sample_rate)
    return Cut(loop.stop, loop.start, 0) if len(loop) >= SHORTEST_LOOP * audio.sample_rate else None
