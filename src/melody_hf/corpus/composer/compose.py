"""From a style to a whole piece and its plan."""

import dataclasses
import random

from melody_hf.corpus.composer.band import Band
from melody_hf.corpus.composer.drummers import Drummer, find_drummer
from melody_hf.corpus.composer.form import Outline, draw_outline
from melody_hf.corpus.composer.intensity import draw_intensities, intensity_of_density
from melody_hf.corpus.composer.labels import describe_section
from melody_hf.corpus.composer.lineup import Lineup, draw_lineup, staggered
from melody_hf.corpus.composer.metres import pattern_beats
from melody_hf.corpus.composer.performance import Feel, perform, swing_at
from melody_hf.corpus.composer.playable import within_voices
from melody_hf.corpus.composer.players import Player
from melody_hf.corpus.composer.progressions import write_chords
from melody_hf.corpus.composer.scores import arrange_score
from melody_hf.corpus.genre import Genre, genre_of, load_era
from melody_hf.corpus.piece import Piece, Track
from melody_hf.corpus.sources.manifest import Library
from melody_hf.corpus.style import Style, table
from melody_hf.corpus.theory import Note
from melody_hf.music.plan import Plan, Section

HUMAN_DRUMMERS = 0.35  # of the pieces whose style has any
ROOMS, DRY_ROOMS = (0.4, 1, 1, 1.4, 2.2), (0.3, 0.6, 0.6, 1, 1.4)  # factors on a style's reverb
GUITARS = ("electric", "distorted")


def compose_piece(style: Style, library: Library, rng: random.Random) -> Piece:
    genre = genre_of(style)
    era = load_era("lo-fi" if style.name == "lo-fi" else rng.choice(genre.eras))
    room = style.room * rng.uniform(0.7, 1.5)
    reverb = style.reverb * era.room * rng.choice(DRY_ROOMS if genre.is_loud else ROOMS)
    blank = Piece(style, genre, era, Plan(), (), room, reverb)
    if piece := arrange_score(blank, library, rng):
        return _with_intensities(piece)

    lineup = draw_lineup(style, genre, bool(library.fonts), rng)
    instruments = dict.fromkeys(player.instrument for player in lineup.players)
    outline = draw_outline(style, genre, instruments, library, rng)
    feel = Feel(
        outline.bpm,
        swing=0.5 if outline.signature.is_compound else swing_at(style, outline.bpm),
        swing_unit=style.swing_unit,
        looseness=style.looseness * rng.uniform(0.8, 1.6),
        phrase=4 * pattern_beats(outline.signature),
    )
    drummer = _draw_drummer(style, lineup, outline, feel, library, rng)
    if drummer and feel.swing_unit == 1:  # the band follows the drummer
        feel = dataclasses.replace(feel, swing=drummer.beat.swing)
    chords = write_chords(outline, style, genre, rng)
    intensities = draw_intensities([name for name, _ in outline.sections], rng)
    players = staggered(lineup.players, style, max(intensities), rng)
    band = Band(outline, chords, intensities, players, drummer, seed=rng.getrandbits(64))
    sections, notes_of = _play(band)

    heard = [player for player, notes in zip(players, notes_of, strict=True) if notes]
    roles = {player.role for player in heard}
    key = outline.key.name if roles != {"drums"} else None
    sources = ["groove"] if drummer and band.kit in heard else []
    return dataclasses.replace(
        blank,
        plan=Plan(outline.bpm, key, str(outline.signature), sections, outline.ending),
        tracks=_perform(band, notes_of, feel, genre, rng),
        swing=feel.swing,
        guest=lineup.guest if "lead" in roles else None,
        left_out=sorted({*lineup.left_out, *(player.role for player in players)} - roles),
        groove_of=lineup.groove_of if band.kit in heard else None,
        layers=[player.name for player in heard if player.is_extra],
        sources=[*sources, outline.borrowed.source] if outline.borrowed else sources,
        ring_beats=len(chords[-1]) - outline.final_beat if outline.final_beat else 0,
    )


def _play(band: Band) -> tuple[list[Section], list[list[Note]]]:
    """The plan's sections, and each player's notes in beats from the start of the piece."""
    sections, first_beat, outline = [], 0, band.outline
    notes_of: list[list[Note]] = [[] for _ in band.players]
    for index, chords in enumerate(band.chords):
        played = band.play_section(index)
        for place, notes in played.items():
            notes_of[place] += [Note(first_beat + note.start, *note[1:]) for note in notes]
        heard = [(band.players[place], notes) for place, notes in played.items()]
        name, beats = outline.sections[index][0], outline.signature.beats
        section = describe_section(name, chords, heard, band.players, beats, outline.key)
        sections.append(dataclasses.replace(section, intensity=band.intensities[index]))
        first_beat += len(chords)
    return sections, notes_of


def _perform(
    band: Band, notes_of: list[list[Note]], feel: Feel, genre: Genre, rng: random.Random
) -> list[Track]:
    tracks: list[Track] = []
    for player, notes in zip(band.players, notes_of, strict=True):
        is_take = band.drummer and player is band.kit  # its timing is the drummer's own
        own_feel = Feel(feel.bpm) if is_take else feel
        for take, pan in enumerate(_pans(player, genre, len(tracks), rng) if notes else ()):
            played = within_voices(perform(notes, player.part, own_feel, rng), player.kind)
            tracks.append(Track(player.role, player.part, player.name, played, pan, take > 0))
    return tracks


def _with_intensities(piece: Piece) -> Piece:
    """Of a score by people, where they follow from how many notes each section has."""
    starts = [note.start for track in piece.tracks for note in track.notes]
    sections = []
    for section in piece.plan.sections:
        first, last = section.start or 0.0, section.end or 0.0
        density = sum(first <= start < last for start in starts) / (last - first)
        sections.append(dataclasses.replace(section, intensity=intensity_of_density(density)))
    return dataclasses.replace(piece, plan=dataclasses.replace(piece.plan, sections=sections))


def _draw_drummer(
    style: Style, lineup: Lineup, outline: Outline, feel: Feel, library: Library, rng: random.Random
) -> Drummer | None:
    styles = table("arranging")["drummers"].get((lineup.groove_of or style).name)
    kit = next((player for player in lineup.players if player.part.grooves), None)
    has_kit = kit and kit.instrument not in ("hand drums", "percussion")
    if styles and has_kit and str(outline.signature) == "4/4" and rng.random() < HUMAN_DRUMMERS:
        swing = feel.swing if feel.swing_unit == 1 else 0.5
        return find_drummer(library, styles, outline.bpm, swing, rng)
    return None


def _pans(player: Player, genre: Genre, place: int, rng: random.Random) -> list[float]:
    """One for each time that the part is recorded."""
    if player.role != "harmony":
        return [rng.uniform(-0.15, 0.15) if player.role == "lead" else 0.0]
    if genre.double_tracks and player.name in GUITARS:
        return [-0.75, 0.75]
    return [(-1) ** place * rng.uniform(0.1, 0.5)]
