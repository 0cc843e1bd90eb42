"""The planner's choice of a band, around the instruments that were asked for."""

from collections.abc import Collection, Container, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from melody_hf.models.planner.notation import VALUES, Token
from melody_hf.music.instruments import INSTRUMENTS
from melody_hf.music.plan import PARTS
from melody_hf.planning.decoding import PlannerDecoder
from melody_hf.planning.outlines import TYPICAL, Band
from melody_hf.planning.seating import Seat, parts_of
from melody_hf.prompts.instruments import Wish
from melody_hf.prompts.vocabulary import variants

MOST_PLAYERS = {"lead": 1, "harmony": 3, "bass": 1, "drums": 2}  # unless more were asked for
MOST_READ = 4  # of one part's players; the planner never saw more
# A part is left out if the chance that the prompt's band lacks it is above its limit.
INSISTED, EXPECTED, EXCLUDED = 1.0, 0.8, -1.0
FREE_LIMITS = (0.3, 0.7)
# The planner is sure where words or style rule drums out. Where it is in doubt, they mostly belong.
DRUMS_LIMIT = 0.7
SURE = 0.1  # a part whose chance of being left out is less belongs to the style
# An instrument keeps its own name unless a variant is this many times as likely: "drums" in techno.
VARIANT_ODDS = 4
CHORD_VOICES = 3  # with as many, one instrument can play both the tune and the harmony


class Vacancies(NamedTuple):
    """What is settled before the planner chooses."""

    seats: Sequence[Seat] = ()
    limits: Mapping[str, float] = {}
    banned: Collection[str] = ()
    heard: Collection[str] = PARTS  # a wish is met only in these parts
    is_whole: bool = False  # nobody joins, except to play a part that is `INSISTED`


def write_band(decoder: PlannerDecoder, vacancies: Vacancies) -> Band:
    writer = _BandWriter(decoder, vacancies)
    if not (band := writer.write()):  # each part may be in doubt, but someone must play
        decoder.rewind(0)
        likeliest = min(writer.absences, key=writer.absences.__getitem__)
        limits = {**vacancies.limits, likeliest: INSISTED}
        band = _BandWriter(decoder, vacancies._replace(limits=limits)).write()
    return band


def write_full_band(decoder: PlannerDecoder, vacancies: Vacancies) -> Band | None:
    """None unless it surely has a bass and mostly drums, as a genre's has and a mood's has not."""
    writer = _BandWriter(decoder, vacancies)
    band = writer.write()
    is_full = writer.absences["bass"] < SURE and writer.absences["drums"] < DRUMS_LIMIT
    return band if is_full else None


def first_choices(seats: Sequence[Seat]) -> Band:
    """The band of these alone, for when there is no planner to choose."""
    band: Band = {}
    for wish, part in sorted(seats, key=lambda seat: PARTS.index(seat.part)):
        names = [name for name in wish.names if part in parts_of(name)][:1]
        band[part] = tuple(dict.fromkeys([*band.get(part, ()), *names]))
    return band


def around_lead(band: Band, named: Container[str]) -> Band:
    """A lead that the prompt names gets room: of the other harmony, only the first plays."""
    if "harmony" not in band or not any(name in named for name in band.get("lead", ())):
        return band
    harmony = band["harmony"]
    return band | {"harmony": (*harmony[:1], *(name for name in harmony[1:] if name in named))}


def at_most(band: Band, size: int, named: Container[str]) -> Band:
    """With `size` players, unless more are `named`. A piano in two parts is one; a cello, two."""
    own = {part: list(band.get(part, ())) for part in PARTS}
    harmony = own["harmony"]
    harmony[:] = [name for name in harmony if _plays_chords(name) or name not in own["bass"]]
    leaders = [name for name in harmony[:1] if _plays_chords(name) and "lead" in parts_of(name)]
    extras = [(part, name) for part in ("harmony", "drums") for name in reversed(own[part][1:])]
    firsts = [(part, name) for part in ("lead", "drums", "bass") for name in own[part][:1]]
    for part, name in extras + firsts:
        doubling = sum(_plays_chords(each) and each in harmony for each in own["lead"])
        is_spare = name not in named and (part != "lead" or leaders)
        if is_spare and sum(map(len, own.values())) - doubling > size:
            own[part][:] = leaders if part == "lead" else [n for n in own[part] if n != name]
    return {part: tuple(names) for part, names in own.items() if names or band.get(part) == ()}


class _BandWriter:
    def __init__(self, decoder: PlannerDecoder, vacancies: Vacancies) -> None:
        self.decoder, self.vacancies = decoder, vacancies
        self.known: list[str] = decoder.planner.config.instruments or []
        self.wishes = [seat.wish for seat in vacancies.seats]
        self.players: dict[str, list[str]] = {}
        self.absences: dict[str, float] = {}  # each part's chance of being left out

    def write(self) -> Band:
        self.decoder.append(Token("start", "outline"))
        # Each part has its own draws, so that insisting on one changes no other.
        for part, rng in zip(PARTS, self.decoder.rng.spawn(len(PARTS)), strict=True):
            self.decoder.append(Token("part", part))
            self.decoder.rng = rng
            self._write_part(part, rng.uniform(*FREE_LIMITS, MOST_PLAYERS[part]))
        self.decoder.append(Token("part", None))
        return {part: tuple(names) for part, names in self.players.items()}

    def _write_part(self, part: str, free_limits: np.ndarray) -> None:
        limit = self.vacancies.limits.get(part, DRUMS_LIMIT if part == "drums" else free_limits[0])
        absence = self._absence(part)
        self.absences[part] = absence + (limit == EXCLUDED)
        is_open = limit != EXCLUDED and not self.vacancies.is_whole
        # The style's own player comes first, or a tambourine would take the place of the drums.
        has_room = MOST_PLAYERS[part] > 1 and len(self._unmet(part)) < MOST_PLAYERS["harmony"]
        if is_open and absence <= limit and (has_room or not self._unmet(part)):
            self._choose(part, self._usable(part))
        while unmet := self._unmet(part):
            wish = min(unmet, key=lambda wish: len(wish.names) or len(self.known))
            self._choose(part, self._candidates(wish, part))
        if self.vacancies.is_whole and part not in self.players and absence <= limit:
            names = self._doubling(part, limit)
            if names or limit == INSISTED:
                self._choose(part, names or self._usable(part))
        while is_open and 0 < (count := len(self.players.get(part, ()))) < MOST_PLAYERS[part]:
            if self._absence(part) > free_limits[count] or not self._choose(
                part, self._usable(part)
            ):
                break

    def _unmet(self, part: str) -> list[Wish]:
        """The wishes of this part that no player meets yet."""
        return [w for w, own in self.vacancies.seats if own == part and not self._is_met(w, part)]

    def _is_met(self, wish: Wish, part: str) -> bool:
        if not wish.names:
            return part in self.players
        if set(self.players.get(part, ())).intersection(wish.names):
            return True
        elsewhere = self._playing(wish)
        if self.vacancies.is_whole:  # a piano that has the tune still plays its chords
            elsewhere = [name for name in elsewhere if not _plays_chords(name)]
        return wish.part != part and bool(elsewhere)

    def _playing(self, wish: Wish) -> list[str]:
        heard = (names for part, names in self.players.items() if part in self.vacancies.heard)
        return [name for names in heard for name in names if name in wish.names]

    def _candidates(self, wish: Wish, part: str) -> list[str]:
        if not wish.names:
            return self._usable(part)
        # "Solo guitar" is one guitar, in however many parts.
        names = (self.vacancies.is_whole and self._playing(wish)) or wish.names
        return [name for name in names if part in parts_of(name)] or list(wish.names)

    def _doubling(self, part: str, limit: float) -> list[str]:
        """Those of a whole band that can play a part besides their own."""
        own = (name for wish in self.wishes for name in self._playing(wish) or wish.names)
        able = [name for name in dict.fromkeys(own) if part in parts_of(name)]
        doubling = [name for name in able if _plays_chords(name)]
        if limit == INSISTED:
            return doubling or able
        if part == "lead" and len(self.wishes) == 1 and self.wishes[0].part is None:
            return able
        return doubling if part in ("lead", "harmony") else []

    def _able(self, part: str) -> list[str]:
        """Those that can play the part, and do not yet."""
        playing = self.players.get(part, ())
        return [name for name in self.known if part in parts_of(name) and name not in playing]

    def _usable(self, part: str) -> list[str]:
        """For a part that must play, a ban and then what suits the part give way."""
        allowed = [name for name in self._able(part) if name not in self.vacancies.banned]
        is_needed = self.vacancies.limits.get(part) == INSISTED and part not in self.players
        return (allowed or self._able(part) or self.known) if is_needed else allowed

    def _absence(self, part: str) -> float:
        """The chance that nobody else plays the part. A banned first player is replaced."""
        names = self._usable(part)
        if names and part not in self.players:
            names = self._able(part) or names
        numbers = list(map(self.known.index, names)) if self.known else [None]
        following = VALUES["part"][PARTS.index(part) + 1]
        options = [("part", following), *(("instrument", number) for number in numbers)]
        absence, *others = self.decoder.chances(options)
        # Many unlikely instruments do not add up to a typical accompanist.
        if part in self.players or (part == "harmony" and part not in self.vacancies.limits):
            absence /= absence + max(others, default=0)
        return float(absence)

    def _choose(self, part: str, names: list[str]) -> bool:
        """Add one of `names`, and say whether that was a new player."""
        players = self.players.setdefault(part, [])
        if not names:  # the part plays, on instruments that are not known
            self.decoder.append(Token("instrument", None))
            return False
        name = self._as_named(self._draw(names), names, part)
        if name in players:
            return False
        if len(players) < MOST_READ:
            self.decoder.append(Token("instrument", self.known.index(self._as_read(name, part))))
        players.append(name)
        return True

    def _draw(self, names: list[str]) -> str:
        numbers = list(map(self.known.index, names))
        return self.known[self.decoder.draw("instrument", TYPICAL, numbers)]

    def _as_read(self, name: str, part: str) -> str:
        """The banned player that `name` stands in for, if any, so that others keep the style."""
        banned = [each for each in self._able(part) if each in self.vacancies.banned]
        return self._draw([name, *banned]) if banned else name

    def _as_named(self, drawn: str, names: list[str], part: str) -> str:
        """The variant of `drawn` that was asked for: with a Hammond organ, no pipe organ plays."""
        related = [w for w in self.wishes if w.names and variants(drawn).issuperset(w.names)]
        meeting = [wish for wish in related if drawn in wish.names]
        if related and not meeting and len(related[0].names) == 1:
            named = related[0].names[0]
            is_needed = any(set(names) <= set(wish.names) for wish in self.wishes)
            return named if part in parts_of(named) and not is_needed else drawn
        if len(meeting) == 1 and meeting[0].favours_first and meeting[0].names[0] in names:
            first = meeting[0].names[0]
            own, other = self.decoder.chances(
                ("instrument", self.known.index(n)) for n in (first, drawn)
            )
            return first if VARIANT_ODDS * own >= other else drawn
        return drawn


def _plays_chords(name: str) -> bool:
    return name not in INSTRUMENTS or INSTRUMENTS[name].voices >= CHORD_VOICES
