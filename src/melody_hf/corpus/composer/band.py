"""The band plays a piece, section by section."""

import dataclasses
import random

from melody_hf.corpus.composer.drummers import Drummer
from melody_hf.corpus.composer.form import Outline
from melody_hf.corpus.composer.lineup import who_plays
from melody_hf.corpus.composer.metres import pattern_beats
from melody_hf.corpus.composer.playable import within_range
from melody_hf.corpus.composer.players import Player
from melody_hf.corpus.composer.transitions import Transition, draw_transition, lead_in, with_pickup
from melody_hf.corpus.composer.writing import SectionDraft, closing_notes, write_lead, write_notes
from melody_hf.corpus.style import table
from melody_hf.corpus.theory import Harmony, Note, ScaleChord

QUIETEST_TAKE = 0.35  # under this intensity, a drummer's take is too busy
CRASHES = 0.6  # above this intensity, a section opens with a cymbal
PICKUPS = 0.45  # the chance that the bass leads into a phrase, at the highest intensity


@dataclasses.dataclass(frozen=True)
class Band:
    outline: Outline
    chords: list[list[ScaleChord]]  # of each section, like the intensities
    intensities: list[float]
    players: list[Player]
    drummer: Drummer | None
    seed: int

    @property
    def kit(self) -> Player | None:
        return next((player for player in self.players if player.part.grooves), None)

    def _rng(self, *labels: object) -> random.Random:
        """The same labels give the same draws. A section comes back by its name, and is varied by
        its number."""
        return random.Random("/".join(map(str, (self.seed, *labels))))

    def play_section(self, index: int) -> dict[int, list[Note]]:
        """The notes of those who play, by their place in the lineup."""
        outline, chords, intensity = self.outline, self.chords[index], self.intensities[index]
        name, is_last = outline.sections[index][0], index == len(outline.sections) - 1
        end = outline.final_beat if is_last and outline.final_beat else len(chords)
        harmony = Harmony(outline.key, pattern_beats(outline.signature), tuple(chords[:end]))
        section = SectionDraft(name, harmony, outline.signature, intensity)
        # Nobody rests in the most intense kind of section, so that every part is heard somewhere.
        peak = outline.sections[self.intensities.index(max(self.intensities))][0]
        present = who_plays(
            self.players, None if name == peak else name, intensity, self._rng(name)
        )
        transition = self._transition(index, section, present)
        played = {}
        for place, player in enumerate(self.players):
            if player not in present:
                continue
            notes = self._write(place, section, index)
            if transition:
                drummer = self.drummer if player is self.kit else None
                rng = self._rng("lead-in", index, place)
                notes = lead_in(notes, player, section, transition, drummer, rng)
            if end < len(chords):
                closing = dataclasses.replace(harmony, chords=tuple(chords[end:]))
                last = closing_notes(player, closing, notes, outline.bpm, self._lines_to(place))
                notes += [note._replace(start=end + note.start) for note in last]
            played[place] = within_range(_at_strength(notes, section), player.kind)
        return played

    def _transition(
        self, index: int, section: SectionDraft, present: list[Player]
    ) -> Transition | None:
        if index + 1 < len(self.chords):
            chord, intensity = self.chords[index + 1][0], self.intensities[index + 1]
            has_beat = self.kit in present and len(present) > 1
            return draw_transition(section, chord, intensity, has_beat, self._rng("end", index))
        if self.outline.final_beat:
            return Transition(self.chords[index][-1], section.intensity, 0.0)
        return None

    def _lines_to(self, place: int) -> tuple[int, ...]:
        """The registers of the single lines in the harmony, up to this player's."""
        return tuple(p.part.low for p in self.players[: place + 1] if p.part.voicing == "line")

    def _write(self, place: int, section: SectionDraft, index: int) -> list[Note]:
        player, rng = self.players[place], self._rng(section.name, place)
        if player.role == "lead":
            return self._tune(player, section)
        variation = self._rng("variation", index, place)
        if player is self.kit and self.drummer and section.intensity > QUIETEST_TAKE:
            notes = self.drummer.beat.play(section.beats, section.intensity, rng)
        else:
            notes = write_notes(player, section, self._lines_to(place), rng, variation)
        has_cymbal = player.part.fills not in ("", "hands")
        if has_cymbal and index and section.intensity > CRASHES:
            notes.append(Note(0, 1, table("drums")["keys"]["crash"], 0.8))
        if player.role == "bass" and section.has_changes:
            phrase = 4 * section.harmony.beats_per_bar
            for end in range(phrase, section.beats, phrase):
                if variation.random() < PICKUPS * section.intensity:
                    notes = with_pickup(notes, player, section, end, 1, section.harmony.at(end))
        return notes

    def _tune(self, player: Player, section: SectionDraft) -> list[Note]:
        """The same each time that the section comes. A second lead doubles it in its own octave."""
        first = next(each for each in self.players if each.role == "lead")
        names = [name for name, _ in self.outline.sections]
        opening = dataclasses.replace(
            section, intensity=self.intensities[names.index(section.name)]
        )
        notes = write_lead(first.part, opening, self._rng(section.name, "tune"))
        gap = player.part.low + player.part.high - first.part.low - first.part.high
        return [note._replace(pitch=note.pitch + 12 * round(gap / 24)) for note in notes]


def _at_strength(notes: list[Note], section: SectionDraft) -> list[Note]:
    """A build grows all the way through."""
    growth = 0.3 / section.beats if section.name == "build" else 0
    strength = 0.6 + 0.5 * section.intensity - growth * section.beats / 2
    return [
        Note(start, length, pitch, velocity * (strength + growth * start), muted)
        for start, length, pitch, velocity, muted in notes
    ]
