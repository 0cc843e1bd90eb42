"""A given melody as a piece's theme: in its key and metre, and phrased with its sections."""

import bisect
import itertools
from collections.abc import Sequence
from dataclasses import replace

from melody_hf.checks import BPMS
from melody_hf.music.chords import Bar, format_chords, mode_of_numerals, parse_chords
from melody_hf.music.keys import Key
from melody_hf.music.metre import parse_time_signature
from melody_hf.music.modes import notes_in_key
from melody_hf.music.notes import key_of_chords
from melody_hf.music.phrases import EARLY, Phrase, phrases_of
from melody_hf.music.plan import Section
from melody_hf.music.rebarring import rebarred, tempo_in
from melody_hf.music.tunes import Tune, TuneNote, excerpt, format_tune
from melody_hf.prompts.facts import Facts


def adapted(
    tune: Tune, key: Key | None, signature: str | None, chords: str | None, facts: Facts
) -> Tune:
    """In the key and metre of the arguments, or else of the prompt."""
    own = tune.key or _key_by_last_note(tune.notes)
    if key := key or _prompted_key(own, chords, facts):
        notes = tune.notes if _is_in(tune, key) else notes_in_key(tune.notes, own, key)
        tune = tune._replace(notes=notes, key=key)
    signature = signature or facts.signature or facts.dance_metre
    if signature and tune.time_signature and signature != tune.time_signature:
        metres = parse_time_signature(tune.time_signature), parse_time_signature(signature)
        bpm = tune.bpm and min(max(tempo_in(tune.bpm, *metres), BPMS[0]), BPMS[1])
        tune = Tune(rebarred(tune.notes, *metres), bpm, tune.key, signature)
    return tune


def _prompted_key(own: Key, chords: str | None, facts: Facts) -> Key | None:
    """None if chords were given in another key: those outrank the prompt."""
    key = facts.key or (Key(own.tonic, facts.mode) if facts.mode else None)
    if key and chords and not mode_of_numerals(chords):
        of_chords = key_of_chords(parse_chords(chords)) or key
        return key if of_chords == key or of_chords.major_tonic == key.major_tonic else None
    return key


def _key_by_last_note(notes: Sequence[TuneNote]) -> Key:
    """For a tune of too few notes to tell more."""
    keys = (Key(tonic, mode) for mode in ("major", "minor") for tonic in range(12))
    classes = [note.pitch % 12 for note in notes]
    return max(keys, key=lambda k: (sum(c in k.classes() for c in classes), k.tonic == classes[-1]))


def _is_in(tune: Tune, key: Key) -> bool:
    """Whether it has that key's notes and ends at home, whatever key it was estimated in."""
    scale = key.with_leading_note()
    is_home = tune.key is None or tune.notes[-1].pitch % 12 == key.tonic
    return is_home and all(note.pitch % 12 in scale for note in tune.notes)


class Theme:
    """A tune's phrases, counted on through its repeats."""

    def __init__(self, tune: Tune, beats: int) -> None:
        self.beats, self.phrases = beats, phrases_of(tune.notes, beats)
        *self.starts, self.bars = itertools.accumulate((p.bars for p in self.phrases), initial=0)

    @property
    def unit(self) -> int:
        """The fewest bars whose every multiple is whole phrases."""
        lengths = {phrase.bars for phrase in self.phrases}
        return lengths.pop() if len(lengths) == 1 else self.bars

    def phrase(self, number: int) -> Phrase:
        return self.phrases[number % len(self.phrases)]

    def number_at(self, bar: int) -> int:
        rounds, within = divmod(bar, self.bars)
        return rounds * len(self.phrases) + bisect.bisect(self.starts, within) - 1

    def bar_of(self, number: int) -> int:
        rounds, within = divmod(number, len(self.phrases))
        return rounds * self.bars + self.starts[within]

    def played_in(
        self,
        sections: Sequence[Section],
        first: int,
        next_bar: int | None,
        by_name: bool,
        chords: Sequence[Bar],
        key: Key | None,
    ) -> list[Section]:
        """Each section starts a phrase, and the given `chords` go with the phrases.

        The theme goes on from its bar `first`, and afterwards from `next_bar`, if there is music
        afterwards. `by_name`, a section that returns has the phrases of its first time.
        """
        notes: list[TuneNote] = []
        openings: dict[str | None, int] = {}
        number, bar, written = self.number_at(first), 0, []
        following = None if next_bar is None else self.number_at(next_bar)
        for index, section in enumerate(sections):
            number = openings.setdefault(section.name, number) if by_name else number
            if index == 1 and next_bar == 0 and sections[0].kind == "intro":
                following = number  # a loop plays its intro only once
            if chords:
                places = range(self.bar_of(number), self.bar_of(number) + int(section.bars))
                own = [chords[place % len(chords)] for place in places]
                section = replace(section, chords=format_chords(own, key))
            written.append(section)
            start, end, is_last = bar, bar + int(section.bars), index == len(sections) - 1
            while bar < end:
                phrase, room = self.phrase(number), end - bar
                may_cut = next_bar is None if is_last else 2 * room >= phrase.bars
                if room >= phrase.bars or may_cut or (is_last and bar == start == 0):
                    self._add(notes, phrase, bar, min(room, phrase.bars))
                    number += 1
                bar = min(end, bar + phrase.bars)
        if following is not None:
            self._add(notes, self.phrase(following), bar, 0)
        edges = itertools.accumulate((self.beats * each.bars for each in sections), initial=0)
        return [
            replace(section, melody=format_tune(excerpt(notes, *span), self.beats, key))
            for section, span in zip(written, itertools.pairwise(edges), strict=True)
        ]

    def _add(self, notes: list[TuneNote], phrase: Phrase, bar: int, bars: int) -> None:
        """In place, its first `bars` from `bar` on. Its pickup displaces none of `notes`."""
        free_from = notes[-1].start - bar * self.beats if notes else -self.beats - 1
        pickup = [note for note in phrase.notes if note.start < -EARLY]
        body = [note for note in phrase.notes if -EARLY <= note.start < bars * self.beats - EARLY]
        own = [*pickup, *body] if pickup and pickup[0].start > free_from else body
        notes += [note._replace(start=note.start + bar * self.beats) for note in own]
