"""Who plays in a piece, and in which of its sections."""

import dataclasses
import random
from collections.abc import Sequence

from melody_hf.corpus.genre import Genre
from melody_hf.corpus.style import Part, Style, load_instruments, load_styles, table

GUESTS, BORROWED_GROOVES, NO_DRUMS, OTHERS_LEFT_OUT = 0.22, 0.08, 0.12, 0.14  # shares of pieces
LAYERED = 0.55  # the share that may add their genre's layers, which blur what sets a style apart
LEFT_OUT = (
    *[("lead",)] * 4,
    ("bass",),
    ("harmony",),
    ("lead", "harmony"),
    ("lead", "drums"),
    ("bass", "drums"),
    ("lead", "harmony", "bass"),
    ("lead", "harmony", "drums"),
    ("lead", "bass", "drums"),
    ("harmony", "bass", "drums"),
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
PITCHED_DRUMS = ("timpani", "taiko")


@dataclasses.dataclass(frozen=True)
class Player:
    role: str
    part: Part
    name: str  # in tables/instruments.toml
    joins_at: float = 0.0  # the intensity that a section must have


@dataclasses.dataclass(frozen=True)
class Lineup:
    players: list[Player]
    guest: str | None
    left_out: tuple[str, ...]
    groove_of: Style | None


def role_of(part: Part) -> str:
    if part.tune:
        return "lead"
    if part.grooves or part.play[0] in PITCHED_DRUMS:
        return "drums"
    plays_chords = set("".join(part.patterns)) & set("abcdefghxXmDU")
    return "bass" if part.low < 46 and not plays_chords else "harmony"


def draw_lineup(style: Style, genre: Genre, has_fonts: bool, rng: random.Random) -> Lineup:
    # A style that is named after its instruments keeps them.
    is_genre = style.kind in ("bands", "electronic")
    players = [_player(part, has_fonts, rng) for part in style.parts if rng.random() < part.chance]
    has_lead = any(player and player.role == "lead" for player in players)
    for part in genre.layers if rng.random() < LAYERED else ():
        if rng.random() < part.chance and not (part.tune and has_lead):
            players.append(_player(part, has_fonts, rng, joins_at=rng.uniform(0.3, 0.85)))
    if genre.backing and [bool(part.tune) for part in style.parts] == [True] and rng.random() < 0.5:
        players.append(_player(rng.choice(genre.backing), has_fonts, rng))
    band = [player for player in players if player]

    guest = groove_of = None
    guest_share = max(GUESTS if is_genre else 0, style.guests if style.duet else style.guests / 2)
    if has_fonts and rng.random() < guest_share:
        band = _with_guest(band, rng)
        guest = band[0].name
    kit = next((player for player in band if player.part.grooves), None)
    if is_genre and kit and has_fonts and rng.random() < BORROWED_GROOVES:
        groove_of, part = rng.choice([each for each in _grooves() if each[0].name != style.name])
        borrowed = dataclasses.replace(part, level=kit.part.level)
        band[band.index(kit)] = Player("drums", borrowed, rng.choice(part.play))

    left_out: set[str] = set()
    if rng.random() < NO_DRUMS:
        left_out = {"drums"}
    elif is_genre and not guest and rng.random() < OTHERS_LEFT_OUT:
        left_out = set(rng.choice(LEFT_OUT))
    kept = [player for player in band if player.role not in left_out] or band
    missing = tuple(sorted({player.role for player in band} - {player.role for player in kept}))
    return Lineup(_staggered(kept, rng), guest, missing, None if "drums" in missing else groove_of)


def who_plays(
    players: Sequence[Player], section: str, intensity: float, rng: random.Random
) -> list[Player]:
    """Never nobody, and never only drums if the piece has more."""
    resting = rng.choice(RESTS.get(section, [()]))
    if intensity > FULL_BAND:
        resting = tuple(role for role in resting if role == "lead")
    joined = [player for player in players if player.joins_at <= intensity]
    for present in ([player for player in joined if player.role not in resting], joined):
        if any(player.role != "drums" for player in present):
            return present
    return [min(players, key=lambda player: (player.role == "drums", player.joins_at))]


def _staggered(players: list[Player], rng: random.Random) -> list[Player]:
    """The lead and the first of the harmony play at any intensity. The others join one by one."""
    first = next((player for player in players if player.role == "harmony"), None)
    staggered = []
    for player in players:
        if not (player is first or player.joins_at or rng.random() < ALWAYS_PLAY):
            player = dataclasses.replace(player, joins_at=rng.uniform(0, JOINS_BY[player.role]))
        staggered.append(player)
    return staggered


def _player(part: Part, has_fonts: bool, rng: random.Random, joins_at: float = 0) -> Player | None:
    names = [name for name in part.play if has_fonts or load_instruments()[name].program is None]
    return Player(role_of(part), part, rng.choice(names), joins_at) if names else None


def _with_guest(band: list[Player], rng: random.Random) -> list[Player]:
    """Led by another instrument: at the front of the mix, and without the usual lead's effects."""
    instruments, registers = load_instruments(), table("arranging")["guests"]
    backing = [player for player in band if player.role != "lead"]
    taken = {instruments[player.name].name for player in band}
    name = rng.choice([name for name in registers if instruments[name].name not in taken])
    usual = next((p.part for p in band if p.role == "lead"), Part((), tune="song"))
    (low, high), level = registers[name], max(player.part.level for player in band)
    part = dataclasses.replace(
        usual, play=[name], low=low, high=high, level=level - 1, drive=0, lowpass=0, tremolo=0
    )
    return [Player("lead", part, name), *backing]


def _grooves() -> list[tuple[Style, Part]]:
    return [
        (style, part)
        for style in load_styles().values()
        for part in style.parts
        if part.grooves and style.kind in ("bands", "electronic")
    ]
