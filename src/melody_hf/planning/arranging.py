"""From a plan to a score: the arranger writes each instrument in each section.

Each of those has its own random stream, and is told what the band already plays there.
"""

import math
import zlib
from collections import defaultdict
from collections.abc import Container, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from melody_hf.models.arranger import Arranger
from melody_hf.models.arranger.context import (
    Chair,
    Played,
    chairs_of,
    context_of,
    notes_by_strain,
    notes_in_beats,
    strain_numbers,
    swing_of,
)
from melody_hf.models.arranger.notation import CAPACITY, Sentence
from melody_hf.models.arranger.playing import play_sentence, play_tune
from melody_hf.models.arranger.strains import Strain, strains_of
from melody_hf.music.instruments import INSTRUMENTS, nearest_instrument
from melody_hf.music.plan import PARTS, Plan
from melody_hf.music.score import Score, ScoreNote, Staff
from melody_hf.planning.decoding import SentenceDecoder
from melody_hf.planning.staves import StaffWriter, first_bars

Styles = Sequence[Tensor | None]  # for each section, the text encoder's mean state of its prompt
MOST_DRAFTS, MOST_DOUBLING = 4, 0.25


def write_score(
    arranger: Arranger, plan: Plan, styles: Styles, seed: int, loop: bool = False
) -> Score:
    """Each section of `plan` names the instruments of its parts."""
    return ScoreWriter(arranger, Score((), plan), styles, seed, loop).write()


class ScoreWriter:
    """Arranges the `places` of a score anew, by default all: each a section's index and a player.

    Every other note stays.
    """

    def __init__(
        self,
        arranger: Arranger,
        score: Score,
        styles: Styles,
        seed: int,
        loop: bool = False,
        places: Container[tuple[int, Chair]] | None = None,
    ) -> None:
        self.arranger, self.styles, self.seed, self.places = arranger, styles, seed, places
        self.loop, self.strains, self.written = loop, strains_of(score.plan, loop), 0
        self.notes: dict[Chair, list[ScoreNote]] = defaultdict(list)
        for staff in score.staves:
            owners = strain_numbers(notes_in_beats(score, staff)[:, 0], self.strains)
            chair = Chair(staff.part, staff.instrument)
            pairs = zip(staff.notes, owners, strict=True)
            self.notes[chair] += [note for note, at in pairs if not self._is_chosen(at, chair)]
        self.score = _with_notes(score, self.notes)
        self.swing = swing_of(self.score) if self.score.staves else None
        self.played = notes_by_strain(self.score, self.strains)
        self.sentences: dict[Chair, list[Sentence]] = defaultdict(list)
        self.decoder: SentenceDecoder | None = None

    def follow(self, plan: Plan) -> None:
        """The same sections, more of which now have their chords and tunes."""
        self.score, self.strains = replace(self.score, plan=plan), strains_of(plan, self.loop)

    def write(self, through: float = math.inf) -> Score:
        """Up to the end of the section with that index. Stopping there changes no later note."""
        for strain in self.strains[self.written :]:
            if strain.index > through:
                break
            for chair in chairs_of(strain):
                if self._is_chosen(self.written, chair):
                    notes = self._write_staff(self.written, chair)
                    self.notes[chair] += _in_seconds(notes, strain, self.score)
            self.written += 1
        return _with_notes(self.score, self.notes)

    def _is_chosen(self, number: int, chair: Chair) -> bool:
        return self.places is None or (self.strains[number].index, chair) in self.places

    def _write_staff(self, number: int, chair: Chair) -> np.ndarray:
        """An inner voice that mostly doubles another is written again, and the freest one kept."""
        label = zlib.crc32(repr(("arranger", number, *chair)).encode())
        rng, prompt = np.random.default_rng([self.seed, label]), self._prompt(number, chair)
        drafts = []
        for _ in range(MOST_DRAFTS):
            sentence, notes = self._draft(self.strains[number], chair, prompt, rng)
            drafts.append((doubling(notes, chair, self.played[number]), sentence, notes))
            if drafts[-1][0] <= MOST_DOUBLING:
                break
        _, sentence, notes = min(drafts, key=lambda draft: draft[0])
        self.swing, self.played[number][chair] = sentence.manner["swing"], notes
        if sentence.bars:
            self.sentences[chair].append(sentence)
        return notes

    def _draft(
        self, strain: Strain, chair: Chair, prompt: Tensor, rng: np.random.Generator
    ) -> tuple[Sentence, np.ndarray]:
        self.decoder = self.decoder or SentenceDecoder(self.arranger, prompt, CAPACITY)
        self.decoder.restart(prompt)
        writer = StaffWriter(self.decoder, strain, INSTRUMENTS[chair.instrument], rng)
        earlier, shared = self._returning(strain, chair)
        bass_lines = self.sentences[chair] if chair.part == "bass" else []  # keep their register
        floor = bass_lines[0].manner.get("floor") if bass_lines else None
        writer.write_manner(self.swing, earlier, floor)
        if chair.part == "lead" and strain.section.melody is not None:
            return writer.sentence, play_tune(strain, writer.sentence.manner)
        writer.write_bars(first_bars(earlier, shared) if earlier else ())
        return writer.sentence, play_sentence(writer.sentence, chair)

    def _returning(self, strain: Strain, chair: Chair) -> tuple[Sentence | None, int]:
        """What this player played when the same music came before, and how many bars return."""
        style = self.styles[strain.index]
        candidates = [
            (sentence, strain.bars_shared_with(sentence.strain))
            for sentence in self.sentences[chair]
            if _is_same(style, self.styles[sentence.strain.index])
        ]
        best, shared = max(candidates, key=lambda each: each[1], default=(None, 0))
        return (best, shared) if shared else (None, 0)

    @torch.inference_mode()
    def _prompt(self, number: int, chair: Chair) -> Tensor:
        config, strain = self.arranger.config, self.strains[number]
        known = config.instruments or []
        before = [played[chair] for played in self.played[:number] if chair in played]
        if known:
            chair = chair._replace(instrument=nearest_instrument(chair.instrument, known))
        own = before[-1] if before else None
        context = torch.from_numpy(context_of(strain, chair, self.played[number], own, known))
        style = self.styles[strain.index]
        style = torch.zeros(config.text_size) if style is None else style
        return self.arranger.read(context[None], style[None])


def doubling(notes: np.ndarray, chair: Chair, others: Played) -> float:
    """The share of an inner voice's notes that another inner voice is playing too."""
    voices = [theirs for other, theirs in others.items() if _is_inner_voice(other)]
    if not (voices and len(notes) and _is_inner_voice(chair)):
        return 0.0
    starts, lengths, pitches, _ = np.concatenate(voices).T
    middles = notes[:, :1] + notes[:, 1:2] / 2
    is_doubled = (notes[:, 2:3] == pitches) & (starts <= middles) & (middles < starts + lengths)
    return float(is_doubled.any(1).mean())


def _is_inner_voice(chair: Chair) -> bool:
    return chair.part == "harmony" and INSTRUMENTS[chair.instrument].voices <= 2


def _is_same(style: Tensor | None, other: Tensor | None) -> bool:
    return style is other or (style is not None and other is not None and style.equal(other))


def _in_seconds(notes: np.ndarray, strain: Strain, score: Score) -> list[ScoreNote]:
    starts = score.seconds_at(strain.first + notes[:, 0])
    lengths = score.seconds_at(strain.first + notes[:, 0] + notes[:, 1]) - starts
    pitches, velocities = notes[:, 2:].astype(int).T.tolist()
    return list(map(ScoreNote, starts.tolist(), lengths.tolist(), pitches, velocities))


def _with_notes(score: Score, notes: dict[Chair, list[ScoreNote]]) -> Score:
    chairs = sorted(filter(notes.__getitem__, notes), key=lambda chair: PARTS.index(chair.part))
    return replace(score, staves=[Staff(c.instrument, c.part, notes[c]) for c in chairs])
