"""From a style to a whole piece and its plan."""

import dataclasses
import random

from melody_hf.corpus.composer.drummers import Drummer, find_drummer
from melody_hf.corpus.composer.form import Outline, draw_outline
from melody_hf.corpus.composer.intensity import draw_intensities, intensity_of_density
from melody_hf.corpus.composer.labels import describe_section
from melody_hf.corpus.composer.lineup import Lineup, Player, draw_lineup, who_plays
from melody_hf.corpus.composer.metres import pattern_beats
from melody_hf.corpus.composer.performance import Feel, perform, swing_at
from melody_hf.corpus.composer.progressions import write_chords
from melody_hf.corpus.composer.scores import arrange_score
from melody_hf.corpus.composer.writing import SectionDraft, closing_notes, with_fill, write_notes
from melody_hf.corpus.genre import Genre, genre_of, load_era
from melody_hf.corpus.piece import Piece, Track
from melody_hf.corpus.sources.manifest import Library
from melody_hf.corpus.style import Style, table
from melody_hf.corpus.theory import Harmony, Note, ScaleChord
from melody_hf.music.plan import Plan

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

    outline = draw_outline(style, genre, rng)
    lineup = draw_lineup(style, genre, bool(library.fonts), rng)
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

    intensities = draw_intensities([name for name, _ in outline.sections], rng)
    band = _Band(outline, intensities, lineup.players, drummer, seed=rng.getrandbits(64))
    sections, first_beat = [], 0
    notes_of: list[list[Note]] = [[] for _ in lineup.players]
    for index, chords in enumerate(write_chords(outline, style, genre, rng)):
        played = band.play_section(index, chords)
        for place, notes in played.items():
            notes_of[place] += [note._replace(start=first_beat + note.start) for note in notes]
        heard = [(lineup.players[place], notes) for place, notes in played.items()]
        name = outline.sections[index][0]
        beats, intensity = outline.signature.beats, intensities[index]
        sections.append(describe_section(name, chords, heard, beats, outline.key, intensity))
        first_beat += len(chords)

    tracks: list[Track] = []
    for player, notes in zip(lineup.players, notes_of, strict=True):
        is_take = drummer and player is band.kit  # its timing is the drummer's own
        own_feel = Feel(feel.bpm) if is_take else feel
        for take, pan in enumerate(_pans(player, genre, len(tracks), rng) if notes else ()):
            performed = perform(notes, player.part, own_feel, rng)
            tracks.append(Track(player.role, player.part, player.name, performed, pan, take > 0))
    silent = {player.role for player in lineup.players} - {track.role for track in tracks}
    key = outline.key.name if any(track.role != "drums" for track in tracks) else None
    return dataclasses.replace(
        blank,
        plan=Plan(outline.bpm, key, str(outline.signature), sections, outline.ending),
        tracks=tracks,
        swing=feel.swing,
        guest=lineup.guest if any(track.role == "lead" for track in tracks) else None,
        left_out=sorted({*lineup.left_out, *silent}),
        groove_of=None if "drums" in silent else lineup.groove_of,
        layers=[track.player for track in tracks if any(track.part is p for p in genre.layers)],
        sources=["groove"] if drummer and "drums" not in silent else [],
    )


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
    has_kit = any(player.part.grooves for player in lineup.players)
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


@dataclasses.dataclass(frozen=True)
class _Band:
    outline: Outline
    intensities: list[float]
    players: list[Player]
    drummer: Drummer | None
    seed: int

    @property
    def kit(self) -> Player | None:
        return next((player for player in self.players if player.part.grooves), None)

    def _rng(self, *labels: object) -> random.Random:
        """The same labels give the same draws, which is how a section comes back."""
        return random.Random("/".join(map(str, (self.seed, *labels))))

    def play_section(self, index: int, chords: list[ScaleChord]) -> dict[int, list[Note]]:
        """The notes of those who play, by their place in the lineup."""
        outline, (name, _) = self.outline, self.outline.sections[index]
        is_last = index == len(outline.sections) - 1
        end = outline.final_beat if is_last and outline.final_beat else len(chords)
        intensity = self.intensities[index]
        harmony = Harmony(outline.key, pattern_beats(outline.signature), tuple(chords[:end]))
        section = SectionDraft(name, harmony, outline.signature, intensity)
        present = who_plays(self.players, name, intensity, self._rng(name))
        played = {}
        for place, player in enumerate(self.players):
            if player in present:
                notes = self._write(place, section, index)
                if end < len(chords):
                    closing = dataclasses.replace(harmony, chords=tuple(chords[end:]))
                    last = closing_notes(player, closing, notes, outline.bpm)
                    notes += [note._replace(start=end + note.start) for note in last]
                played[place] = notes
        return played

    def _write(self, place: int, section: SectionDraft, index: int) -> list[Note]:
        player, rng = self.players[place], self._rng(section.name, place)
        if player is self.kit and self.drummer and section.intensity > 0.35:
            notes = self.drummer.beat.play(section.beats, section.intensity, rng)
        else:
            notes = write_notes(player, section, rng)
        if player is self.kit and player.part.fills:
            if index < len(self.outline.sections) - 1 or self.outline.final_beat:
                notes = with_fill(notes, section, self.drummer, self._rng("fill", index))
            if index and section.intensity > 0.6:
                notes.append(Note(0, 1, table("drums")["keys"]["crash"], 0.8))
        rise = 0.3 / section.beats if section.name == "build" else 0
        strength = 0.6 + 0.5 * section.intensity - rise * section.beats / 2
        return [n._replace(velocity=n.velocity * (strength + rise * n.start)) for n in notes]
