"""Who plays. `band=` outranks the instruments that a prompt names, these outrank those of a plan,
and the planner chooses the rest.
"""

import zlib
from collections.abc import Collection, Sequence
from typing import NamedTuple

from melody_hf.music.instruments import nearest_instrument
from melody_hf.music.plan import PARTS, Plan, Section
from melody_hf.notices import warn
from melody_hf.planning import bands
from melody_hf.planning.bands import EXCLUDED, EXPECTED, INSISTED, Vacancies
from melody_hf.planning.constraints import Constraints
from melody_hf.planning.outlines import Band
from melody_hf.planning.prediction import Predictor
from melody_hf.planning.seating import Seat, parts_of, seated
from melody_hf.prompts.embeddings import EncodedPrompt
from melody_hf.prompts.instruments import GivenBand, Wish, Wishes, read_wishes, wishes_of_band
from melody_hf.prompts.vocabulary import variants

Kept = dict[tuple[str, str], str]  # for a plan's part and name, the instrument that plays


class Cast(NamedTuple):
    """Who plays while one prompt holds."""

    band: Band | None  # None if it is not known
    asked: Band  # the parts and the players that were asked for by name, and must be heard
    kept: Kept  # the given plan's instruments that stay
    checksum: str  # of the prompt
    chosen: Sequence[str]  # the instruments that give way to another prompt


def cast_band(predictor: Predictor, constraints: Constraints) -> Cast:
    prompt, known = predictor.prompt, predictor.context.instruments
    plan, checksum = constraints.plan or Plan(), _checksum(prompt)
    wishes = read_wishes(prompt.texts, predictor.context.unwanted, known)
    avoided = read_wishes({}, predictor.context.unwanted, known)
    if constraints.band:
        vacancies, kept = _for_band(constraints, wishes, avoided, known)
    elif checksum in plan.casts:  # its wishes were met, and the user may have edited them since
        kept = _kept(plan, checksum, avoided, known)
        vacancies = _for_same_prompt(constraints, wishes, kept, known, checksum)
    else:
        kept = _kept(plan, checksum, wishes, known)
        vacancies, kept = _for_new_prompt(constraints, wishes, kept, known)
    wanted = [seat for seat in vacancies.seats if seat.part in vacancies.heard]
    setting, undenied = (None, None) if constraints.band else (_setting(wishes), wishes.undenied)
    band = predictor.band(_with_settled(vacancies, plan, kept), setting, undenied)
    named = {name for wish, _ in wanted for name in wish.names} | set(kept.values())
    if band and wishes.size and not (vacancies.is_whole or constraints.parts):
        band = bands.at_most(band, wishes.size, named)
    asked = _asked(band or {}, wanted, vacancies.heard)
    if band and not vacancies.is_whole:
        band = bands.around_lead(band, named) if "lead" in asked else band
    if band and predictor.is_guessing:
        band = {part: asked.get(part, ()) for part in band}
    asked = {
        part: () for part in band or () if part in wishes.parts and part in vacancies.heard
    } | asked
    chosen = [] if constraints.band else _chosen(band or {}, plan, kept)
    return Cast(band, asked, kept, checksum, chosen)


def chosen_by_others(plan: Plan, checksum: str) -> set[str]:
    """The plan's instruments that give way to the prompt with this checksum."""
    return _chosen_by_prompts(plan).difference(plan.casts.get(checksum, ()))


def exact_band(band: GivenBand, known: Sequence[str], parts: Collection[str] = PARTS) -> Band:
    """`band=` by part, with no planner. Those of a list go to `parts` where they can."""
    return bands.first_choices(_seats_of_band(band, known, parts, parts))


def _chosen_by_prompts(plan: Plan) -> set[str]:
    return {name for names in plan.casts.values() for name in names}


def _checksum(prompt: EncodedPrompt) -> str:
    # A reference or an embedding has no text, but its tokens tell it from another.
    own = sorted(prompt.texts) or prompt.embeds.sign().int().tolist()
    return f"{zlib.crc32(ascii(own).encode()):08x}"


def _setting(wishes: Wishes) -> str | None:
    """The planner is good at adding one guest to a style, but takes a list for the whole band."""
    pitched = [wish for wish in wishes.wanted if wish.names and "lead" in parts_of(wish.names[0])]
    is_one_guest = len(pitched) == len(wishes.wanted) == 1
    return None if is_one_guest or wishes.is_whole else wishes.setting


def _for_band(
    constraints: Constraints, prompted: Wishes, avoided: Wishes, known: Sequence[str]
) -> tuple[Vacancies, Kept]:
    assert constraints.band
    plan = constraints.plan or Plan()
    planned = _parts_in(plan)
    heard = [p for p in constraints.parts or PARTS if p != "lead" or p in planned]
    seats = _seats_of_band(constraints.band, known, set(heard) & set(planned), heard)
    _check_against_texts(seats, prompted, avoided)
    playable = {seat.part for seat in seats}
    if not isinstance(constraints.band, dict):
        playable |= {p for seat in seats for name in seat.wish.names for p in parts_of(name)}
    _check_playable(constraints, playable)
    limits = {part: limit for part, limit in _limits(constraints).items() if part in playable}
    if isinstance(constraints.band, dict):
        limits = dict.fromkeys(PARTS, EXCLUDED)
    vacancies = Vacancies(seats, limits, (), heard, is_whole=True)
    if _is_played_by(plan, [seat for seat in seats if seat.part in heard]):
        return vacancies._replace(seats=()), {pair: pair[1] for pair in _players_in(plan)}
    _note_unheard(seats, heard, constraints)
    return vacancies, {}


def _for_same_prompt(
    constraints: Constraints, wishes: Wishes, kept: Kept, known: Sequence[str], checksum: str
) -> Vacancies:
    """Its instruments go only to the parts that the plan leaves open.

    A part that only a timeline's other prompts play is not open.
    """
    plan, vacancies = constraints.plan or Plan(), _vacancies(constraints, wishes, kept, known)
    others = chosen_by_others(plan, checksum)
    theirs = _settled(plan, {pair: pair[1] for pair in _players_in(plan) if pair[1] in others})
    theirs -= {part for part, _ in kept}
    settled = _settled(plan, kept) | theirs
    seats = [s for s in vacancies.seats if s.part in vacancies.heard and s.part not in settled]
    limits = {**vacancies.limits, **dict.fromkeys(theirs, EXCLUDED)}
    return vacancies._replace(seats=seats, limits=limits)


def _for_new_prompt(
    constraints: Constraints, wishes: Wishes, kept: Kept, known: Sequence[str]
) -> tuple[Vacancies, Kept]:
    for words in wishes.overruled:
        warn(f"The prompt names {words}, but the negative prompt rules that out, and counts.")
    vacancies = _vacancies(constraints, wishes, kept, known)
    _note_unheard(vacancies.seats, vacancies.heard, constraints)
    settled, kept = _settled(constraints.plan or Plan(), kept), dict(kept)
    for wish, part in vacancies.seats:
        for pair in [pair for pair in kept if pair[0] == part and part in settled]:
            is_variant = not variants(kept[pair]).isdisjoint(wish.names)
            if part in vacancies.heard and (bands.MOST_PLAYERS[part] == 1 or is_variant):
                warn(f"The prompt's {wish.words} takes the place of the plan's {kept.pop(pair)}.")
    return vacancies, kept


def _vacancies(
    constraints: Constraints, wishes: Wishes, kept: Kept, known: Sequence[str]
) -> Vacancies:
    plan = constraints.plan or Plan()
    heard = [part for part in _parts_in(plan) if part in (constraints.parts or PARTS)]
    limits = dict.fromkeys(wishes.silenced, EXCLUDED)
    for part, limit in _limits(constraints).items():
        limits[part] = limit if limit == INSISTED else limits.get(part, limit)
    playing = {name for (part, _), name in kept.items() if part in heard}
    usable = [name for name in known if name not in wishes.banned] or known
    wanted = [_available(wish, usable) for wish in wishes.wanted if known]
    wanted = [wish for wish in wanted if playing.isdisjoint(wish.names)]
    wanted = [w for w in wanted if w.names or w.part not in wishes.silenced | _settled(plan, kept)]
    vacant = set(heard) - _settled(plan, kept) - wishes.silenced
    seats = seated(wanted, vacant, heard, wishes.is_whole)
    return Vacancies(seats, limits, wishes.banned, heard, wishes.is_whole and bool(known))


def _limits(constraints: Constraints) -> dict[str, float]:
    """How firmly the arguments want each part."""
    sections = constraints.plan.sections if constraints.plan else ()
    limits = {part: EXPECTED for section in sections for part in section.parts or ()}
    has_tune = constraints.melody or any(section.melody for section in sections)
    return limits | dict.fromkeys(
        [*(constraints.parts or ()), *["lead"] * bool(has_tune)], INSISTED
    )


def _available(wish: Wish, known: Sequence[str]) -> Wish:
    """With only the instruments that the checkpoint has, or else the nearest."""
    names = tuple(name for name in wish.names if name in known)
    if wish.names and (wish.is_lacking or not names):
        names = (nearest_instrument(wish.names[0], known),)
        warn(f"This model has no {wish.words}, so the nearest plays: {names[0]}.")
    return wish._replace(
        names=names, favours_first=wish.favours_first and names[0] == wish.names[0]
    )


def _seats_of_band(
    band: GivenBand, known: Sequence[str], vacant: Collection[str], heard: Collection[str]
) -> list[Seat]:
    if not known:
        raise ValueError("This checkpoint has no names for its instruments. Leave band out.")
    asked = wishes_of_band(band, known)
    wishes = [_available(wish, known) for wish in asked]
    if not isinstance(band, dict):
        return seated(wishes, vacant, heard, is_whole=True)
    for wish in asked:
        playable = dict.fromkeys(part for name in wish.names for part in parts_of(name))
        if wish.names and wish.part not in playable:
            raise ValueError(
                f"band gives the {wish.part} to the {wish.words}, which cannot play that. Move it "
                f"to {' or '.join(playable)}."
            )
    return [Seat(wish, wish.part) for wish in wishes if wish.part]


def _check_against_texts(seats: Sequence[Seat], prompted: Wishes, avoided: Wishes) -> None:
    for wish, part in seats:
        if _rules_out(avoided, wish.names, part):
            raise ValueError(f"band has {wish.words}, which negative_prompt rules out. Drop one.")
        if _rules_out(prompted, wish.names, part):
            warn(f"The prompt rules out {wish.words}, but band counts.")
    if lacking := prompted.unmet({name for wish, _ in seats for name in wish.names}):
        warn(f"The prompt names {lacking}, but only band plays.")


def _rules_out(wishes: Wishes, names: Collection[str], part: str) -> bool:
    is_wanted = any(name in wish.names for wish in wishes.wanted for name in names)
    is_banned = bool(names) and wishes.banned.issuperset(names)
    return is_banned or (part in wishes.silenced and not is_wanted)


def _check_playable(constraints: Constraints, playable: Collection[str]) -> None:
    if constraints.melody and "lead" not in playable:
        raise ValueError("Nobody in band plays the melody. Add a lead to it.")
    if constraints.chords and set(playable) == {"drums"}:
        raise ValueError("Drums alone cannot play chords. Add to band, or leave chords out.")
    if lacking := [part for part in constraints.parts or () if part not in playable]:
        raise ValueError(f"parts has {lacking[0]}, but nobody in band plays that. Change either.")


def _note_unheard(seats: Sequence[Seat], heard: Collection[str], constraints: Constraints) -> None:
    for wish, part in seats:
        if part not in heard and wish.names:
            source = "parts" if part not in (constraints.parts or PARTS) else "the plan"
            warn(f"The {wish.words} would play the {part}, which {source} leaves out.")


def _asked(band: Band, seats: Sequence[Seat], heard: Collection[str]) -> Band:
    """For each wish, the player that meets it: in the wish's own part, if it is there."""
    players = [(part, name) for part in band if part in heard for name in band[part]]
    meeting = set()
    for wish, own in seats:
        found = [(part, name) for part, name in players if name in wish.names]
        meeting.update(sorted(found, key=lambda player: player[0] != own)[:1])
    asked: Band = {}
    for part, name in players:
        if (part, name) in meeting:
            asked[part] = (*asked.get(part, ()), name)
    return asked


def _kept(plan: Plan, checksum: str, wishes: Wishes, known: Sequence[str]) -> Kept:
    """Without those that another prompt chose, or that `wishes` rule out."""
    chosen = chosen_by_others(plan, checksum)
    kept = {}
    for part, name in _players_in(plan):
        if name not in chosen and not _rules_out(wishes, [name], part):
            kept[part, name] = name if name in known else _known_name(name, known)
    return kept


def _chosen(band: Band, plan: Plan, kept: Kept) -> list[str]:
    """All who play, but for those that the user wrote into the plan."""
    prompted = _chosen_by_prompts(plan)
    written = {player for (_, name), player in kept.items() if name not in prompted}
    names = [*(name for own in band.values() for name in own), *kept.values()]
    return [name for name in dict.fromkeys(names) if name not in written]


def _known_name(name: str, known: Sequence[str]) -> str:
    """For a plan that was typed, or that another checkpoint wrote."""
    if not known:
        raise ValueError(f"The plan names {name!r}, but this checkpoint has no such names.")
    wishes = [wish for wish in wishes_of_band([name], known, "The plan") if wish.names]
    return _available(wishes[0], known).names[0]


def _with_settled(vacancies: Vacancies, plan: Plan, kept: Kept) -> Vacancies:
    """So that the planner writes for the plan's players, and adds nobody to their parts."""
    settled = _settled(plan, kept)
    own = [
        Seat(Wish(name, (name,), part), part) for (part, _), name in kept.items() if part in settled
    ]
    limits = {**vacancies.limits, **{part: INSISTED for part, _ in kept}}
    limits |= dict.fromkeys(settled, EXCLUDED)
    return vacancies._replace(seats=[*own, *vacancies.seats], limits=limits)


def _is_played_by(plan: Plan, seats: Sequence[Seat]) -> bool:
    """Whether the plan names these instruments in every section, and no others."""
    players = _players_in(plan)

    def meets(player: tuple[str, str], wish: Wish) -> bool:
        return wish.part in (None, player[0]) and (not wish.names or player[1] in wish.names)

    return (
        _settled(plan, {player: player[1] for player in players}) == set(_parts_in(plan))
        and all(any(meets(player, wish) for player in players) for wish, _ in seats)
        and all(any(meets(player, wish) for wish, _ in seats) for player in players)
    )


def _players_in(plan: Plan) -> list[tuple[str, str]]:
    parts = (each for section in plan.sections for each in (section.parts or {}).items())
    return list(dict.fromkeys((part, name) for part, names in parts for name in names))


def _parts_in(plan: Plan) -> list[str]:
    """Those that may play in it. With no sections, all may."""
    own = {part for section in plan.sections for part in _parts_of_section(section)}
    return [part for part in PARTS if part in own or not plan.sections]


def _parts_of_section(section: Section) -> Collection[str]:
    if section.parts is not None:
        return section.parts.keys()
    return [part for part in PARTS if part != "lead" or section.melody != ""]


def _settled(plan: Plan, kept: Kept) -> set[str]:
    """The parts that have an instrument in every section in which they play."""
    return {part for part, _ in kept} - {
        part
        for section in plan.sections
        for part in _parts_of_section(section)
        if not any((part, name) in kept for name in (section.parts or {}).get(part, ()))
    }
