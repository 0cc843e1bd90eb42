"""Who plays in a piece, and in which of its sections."""

import dataclasses
import random
from collections.abc import Sequence

from melody_hf.corpus.composer.players import (
    Player,
    draw_instrument,
    player_of,
    sideman,
    soloist,
    stand_in,
)
from melody_hf.corpus.genre import Genre
from melody_hf.corpus.style import Part, Style, load_instruments, load_styles

# Shares of pieces.
GUESTS, BORROWED_GROOVES, NO_DRUMS, OTHERS_LEFT_OUT, ALONE = 0.22, 0.08, 0.12, 0.11, 0.08
RECAST = 0.3  # of the genres' pieces, which swap or add players
# Of those: the share in which each player of a role is swapped, and the number that are added.
SWAPPED, SIDEMEN = {"harmony": 0.45, "bass": 0.35, "drums": 0.15}, (0, 0, 1, 1, 1, 2, 2, 3, 4)
SECOND_LEADS, MOST_IN_HARMONY = 0.2, 5
LAYERED = 0.55  # the share that may add their genre's layers, which blur what sets a style apart
LEFT_OUT = (
    *[("lead",)] * 4,
    ("bass",),
    ("harmony",),
    ("lead", "harmony"),
    ("lead", "drums"),
    ("bass", "drums"),
)
# The roles that may rest in a section. A piece draws one entry for each kind of section.
RESTS: dict[str, list[tuple[str, ...]]] = {
    "intro": [
        ("lead",),
        ("lead", "drums"),
        ("lead", "bass", "drums"),
        ("lead", "bass"),
        ("bass", "drums"),
    ],
    "verse": [()] * 6 + [("drums",), ("lead",)],
    "bridge": [(), (), (), ("drums",), ("lead",)],
    "break": [("bass", "drums"), ("drums",), ("lead", "bass", "drums"), ("lead", "harmony")],
    "build": [(), (), ("bass",), ("lead",)],
    "outro": [(), (), (), ("lead",), ("drums",)],
}
FULL_BAND = 0.7  # above this intensity, only the lead may rest
# The intensity by which a role has joined, and the share of players who never wait for one.
JOINS_BY, ALWAYS_PLAY = {"lead": 0.0, "harmony": 0.6, "bass": 0.3, "drums": 0.5}, 0.25
EXTRAS_JOIN = (0.1, 0.8)


@dataclasses.dataclass(frozen=True)
class Lineup:
    players: list[Player]
    guest: str | None
    left_out: tuple[str, ...]
    groove_of: Style | None


def draw_lineup(style: Style, genre: Genre, has_fonts: bool, rng: random.Random) -> Lineup:
    band = _usual_band(style, genre, has_fonts, rng)
    guest = groove_of = None
    is_recast = has_fonts and rng.random() < (style.recast or RECAST * style.is_genre)
    guest_share = style.guests if style.duet else max(GUESTS * style.is_genre, style.guests / 2)
    if has_fonts and rng.random() < max(guest_share, style.recast):
        band = _with_guest(band, style, rng)
        guest = band[0].name
    kit = next((player for player in band if player.part.grooves), None)
    if style.is_genre and kit and has_fonts and rng.random() < BORROWED_GROOVES:
        groove_of, part = rng.choice([each for each in _grooves() if each[0].name != style.name])
        borrowed = dataclasses.replace(part, level=kit.part.level)
        band[band.index(kit)] = player_of(borrowed, rng.choice(part.play))
    if is_recast:
        band = _recast(band, style, bool(groove_of), rng)

    roles = list(dict.fromkeys(player.role for player in band))
    left_out: set[str] = set()
    if style.is_genre and rng.random() < ALONE:  # as a layer is
        left_out = set(roles) - {rng.choice(roles)}
    elif rng.random() < NO_DRUMS:
        left_out = {"drums"}
    elif style.is_genre and not guest and rng.random() < OTHERS_LEFT_OUT:
        left_out = set(rng.choice(LEFT_OUT))
    kept = [player for player in band if player.role not in left_out] or band
    missing = tuple(sorted(set(roles) - {player.role for player in kept}))
    return Lineup(kept, guest, missing, groove_of)


def _usual_band(style: Style, genre: Genre, has_fonts: bool, rng: random.Random) -> list[Player]:
    band: list[Player] = []

    def add(part: Part, is_extra: bool = False) -> None:
        names = [
            name for name in part.play if has_fonts or load_instruments()[name].program is None
        ]
        players = [player_of(part, name, is_extra) for name in names]
        # A plan names an instrument once in a part, so a second of its kind would go unsaid.
        taken = {(player.instrument, player.role) for player in band}
        new = [player for player in players if (player.instrument, player.role) not in taken]
        if choices := new or players * (not is_extra):
            band.append(rng.choice(choices))

    for part in style.parts:
        if rng.random() < part.chance:
            add(part)
    has_lead = any(player.role == "lead" for player in band)
    is_layered = rng.random() < LAYERED and style.harmony != "drone"
    for part in genre.layers if is_layered else ():
        if rng.random() < part.chance and not (part.tune and has_lead):
            add(part, is_extra=True)
    if genre.backing and [bool(part.tune) for part in style.parts] == [True] and rng.random() < 0.5:
        add(rng.choice(genre.backing))
    return band


def _with_guest(band: list[Player], style: Style, rng: random.Random) -> list[Player]:
    """Led by another instrument, at the front of the mix."""
    name = _draw_newcomer("lead", band, style, rng)
    usual = next((p.part for p in band if p.role == "lead"), Part((), tune="song"))
    level = max(player.part.level for player in band) - 1
    return [soloist(name, usual, level), *(player for player in band if player.role != "lead")]


def _recast(band: list[Player], style: Style, keeps_kit: bool, rng: random.Random) -> list[Player]:
    """With other instruments in some parts, and more of them in the harmony or on the tune."""
    band = list(band)
    for place, player in enumerate(band):
        is_fixed = player.role == "drums" and (keeps_kit or not player.part.fills)
        if not is_fixed and rng.random() < max(
            style.recast * (player.role != "lead"), SWAPPED.get(player.role, 0)
        ):
            band[place] = stand_in(_draw_newcomer(player.role, band, style, rng), player, rng)
    room = MOST_IN_HARMONY - sum(player.role == "harmony" for player in band)
    for _ in range(min(room, rng.choice(SIDEMEN))):
        band.append(sideman(_draw_newcomer("harmony", band, style, rng), rng))
    lead = next((player for player in band if player.role == "lead"), None)
    if lead and rng.random() < SECOND_LEADS:
        second = soloist(_draw_newcomer("lead", band, style, rng), lead.part, lead.part.level - 3)
        band.append(dataclasses.replace(second, is_extra=True))
    return band


def _draw_newcomer(role: str, band: list[Player], style: Style, rng: random.Random) -> str:
    taken = {player.instrument for player in band}
    return draw_instrument(role, taken, style.kind == "electronic", rng)


def who_plays(
    players: Sequence[Player], section: str | None, intensity: float, rng: random.Random
) -> list[Player]:
    """Never nobody, and never only drums if the piece has more. No `section`, no rests."""
    resting = rng.choice(RESTS.get(section or "", [()]))
    if intensity > FULL_BAND:
        resting = tuple(role for role in resting if role == "lead")
    joined = [player for player in players if player.joins_at <= intensity]
    for present in ([player for player in joined if player.role not in resting], joined):
        if any(player.role != "drums" for player in present):
            return present
    return [min(players, key=lambda player: (player.role == "drums", player.joins_at))]


def staggered(players: list[Player], style: Style, peak: float, rng: random.Random) -> list[Player]:
    """With the intensity at which each joins. The first lead and the first harmony always play.

    In a quiet piece of a genre, some never do. A style that is named after its instruments has
    them all by its `peak`.
    """
    firsts = [next((p for p in players if p.role == role), None) for role in ("lead", "harmony")]
    joining = []
    for player in players:
        joins_at = rng.uniform(*(EXTRAS_JOIN if player.is_extra else (0, JOINS_BY[player.role])))
        if player in firsts or rng.random() < ALWAYS_PLAY:
            joins_at = 0
        elif not style.is_genre:
            joins_at = min(joins_at, peak)
        joining.append(dataclasses.replace(player, joins_at=joins_at))
    return joining


def _grooves() -> list[tuple[Style, Part]]:
    return [
        (style, part)
        for style in load_styles().values()
        for part in style.parts
        if part.grooves and style.is_genre and not style.metres
    ]
