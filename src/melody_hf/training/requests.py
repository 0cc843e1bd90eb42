"""Made-up requests for the planner: a short caption with a few demands, and a header to match.

Captions say only what a recording happens to be. Few ask for a jingle, or for two parts to be left
out, so these teach the planner to change a piece as it is told.
"""

import re
import tomllib
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TypeVar

import numpy as np

from melody_hf.planning.outlines import Band
from melody_hf.training.sentences import PlanHeader

WORDING = tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))
_PART_WORDS = {word for words in WORDING["parts"].values() for word in words}
MOST_WORDS = 3  # of a caption that is added to: a longer one may contradict the demand
COMMON = 25  # pieces; a text that more pieces share is drawn more often, up to this many
PACE = 1.33
LEAD_FAVOUR = 3  # "with flute" mostly means that the flute is to be heard
PromptAndHeader = tuple[str, PlanHeader]
Change = Callable[[str, PlanHeader, np.random.Generator], PromptAndHeader]
T = TypeVar("T")


class Requests:
    """`pieces` are each recording's texts and header."""

    def __init__(self, pieces: Iterable[tuple[Sequence[str], PlanHeader]]) -> None:
        self.parts: dict[str, Counter[str]] = defaultdict(Counter)  # that each instrument plays
        self.headers: dict[str, list[PlanHeader]] = defaultdict(list)  # that each short text fits
        for texts, header in pieces:
            for text in _short(texts):
                self.headers[text].append(header)
            for part, names in header.band.items():
                for name in names:
                    self.parts[name][part] += LEAD_FAVOUR if part == "lead" else 1

    def draw(
        self, texts: Sequence[str], header: PlanHeader, rng: np.random.Generator
    ) -> PromptAndHeader:
        """One of `texts`, with a demand or two as a rule, and `header` as they change it."""
        request = self._recombined(_short(texts) or ["music"], header, rng)
        changes: list[tuple[Change, float]] = [(_mood, 0.15), (_pace, 0.15), (_shape, 0.25)]
        if rng.random() < 0.12:
            request = _only(*request, rng)  # first, since some of its wordings drop the text
        else:
            changes += [(self._with, 0.4), (self._with, 0.1), (_without, 0.45)]
        for index in rng.permutation(len(changes)):
            change, chance = changes[index]
            if rng.random() < chance:
                request = change(*request, rng)
        return request

    def _recombined(
        self, texts: list[str], header: PlanHeader, rng: np.random.Generator
    ) -> PromptAndHeader:
        """A text, and the band with the rest of the header of any piece that the text fits.

        Or else a band names its piece, whose metre and tempo the planner then learns by heart.
        """
        fitting = [self.headers.get(text, [header]) for text in texts]
        shares = np.sqrt([min(len(headers), COMMON) for headers in fitting])
        index = rng.choice(len(texts), p=shares / shares.sum())
        return texts[index], _pick(rng, fitting[index])._replace(band=header.band)

    def _with(self, text: str, header: PlanHeader, rng: np.random.Generator) -> PromptAndHeader:
        if not self.parts:
            return text, header
        # Every instrument is asked for, and those of the band more often, as users do.
        own = [name for names in header.band.values() for name in names]
        name = _pick(rng, own if own and rng.random() < 0.2 else sorted(self.parts))
        part = _pick(rng, sorted(self.parts[name].elements()) or ["lead"])
        players = header.band.get(part, ())
        if _mentions(text, [name, *players, *WORDING["parts"][part]]):
            return text, header
        kept = [other for other in players[:1] if part == "harmony" and other != name]
        templates = _pick(rng, ["with", "with", part])
        band = header.band | {part: (name, *kept)}
        return _worded(rng, templates, text, name), header._replace(band=band)


def _short(texts: Sequence[str]) -> list[str]:
    return [text for text in texts if len(text.split()) <= MOST_WORDS]


def _without(text: str, header: PlanHeader, rng: np.random.Generator) -> PromptAndHeader:
    band = dict(header.band)
    things: list[str] = []
    for _ in range(_pick(rng, [1, 1, 1, 2])):
        if not band:
            break
        part = "drums" if "drums" in band and rng.random() < 0.5 else _pick(rng, list(band))
        thing = _pick(rng, band[part] or ["drums"]).split()[-1]
        if part != "drums" and thing not in _PART_WORDS and rng.random() < 0.4:
            fewer = _keeping(band, {n for ns in band.values() for n in ns if thing not in n})
        else:
            thing = _pick(rng, WORDING["parts"][part])
            fewer = {p: names for p, names in band.items() if p != part}
        gone = [name for p, names in band.items() for name in names if name not in fewer.get(p, ())]
        if fewer and not _mentions(text, [thing, *gone]):
            band, things = fewer, [*things, thing]
    if things:
        text = _worded(rng, "without", text, _pick(rng, [" or ", " and "]).join(things))
    return text, header._replace(band=band)


def _only(text: str, header: PlanHeader, rng: np.random.Generator) -> PromptAndHeader:
    players = [(part, name) for part, names in header.band.items() for name in names]
    if not players or _mentions(text, [name for _, name in players]):
        return text, header
    chosen = [players[index] for index in rng.permutation(len(players))[: rng.integers(1, 4)]]
    things = (p if p in ("bass", "drums") and rng.random() < 0.7 else n for p, n in chosen)
    text = _worded(rng, "only", text, " and ".join(dict.fromkeys(things)))
    return text, header._replace(band=_keeping(header.band, {name for _, name in chosen}))


def _keeping(band: Band, names: set[str]) -> Band:
    kept = {part: tuple(name for name in own if name in names) for part, own in band.items()}
    return {part: own for part, own in kept.items() if own}


def _mood(text: str, header: PlanHeader, rng: np.random.Generator) -> PromptAndHeader:
    mode = _pick(rng, ["major", "minor"])
    if _mentions(text, ["major", "minor"]) or _has_any(text, "major", "minor"):
        return text, header
    return _worded(rng, "adjective", text, _word(rng, mode)), header._replace(mode=mode)


def _pace(text: str, header: PlanHeader, rng: np.random.Generator) -> PromptAndHeader:
    pace = _pick(rng, ["slower", "faster"])
    if _has_any(text, "slower", "faster"):
        return text, header
    bpm = header.bpm * PACE if pace == "faster" else header.bpm / PACE
    return _worded(rng, "adjective", text, _word(rng, pace)), header._replace(bpm=bpm)


def _shape(text: str, header: PlanHeader, rng: np.random.Generator) -> PromptAndHeader:
    shape = _pick(rng, ["jingle", "stinger", "final", "fade"])
    if header.size != "piece":
        return text, header
    if shape in ("final", "fade"):
        return _worded(rng, "clause", text, _word(rng, shape)), header._replace(ending=shape)
    header = header._replace(size=shape, ending="final")
    return _worded(rng, "noun", text, _word(rng, shape)), header


def _worded(rng: np.random.Generator, templates: str, text: str, things: str) -> str:
    template = _pick(rng, WORDING["templates"][templates])
    return str(template.format(text=text.rstrip("."), things=things))


def _word(rng: np.random.Generator, kind: str) -> str:
    return str(_pick(rng, WORDING["words"][kind]))


def _has_any(text: str, *kinds: str) -> bool:
    return any(word in text.lower() for kind in kinds for word in WORDING["words"][kind])


def _mentions(text: str, names: Iterable[str]) -> bool:
    """By the first letters of a word, so that "sax" counts for "saxophone"."""
    stems = {word[:3] for name in names for word in name.split()}
    return any(word[:3] in stems for word in re.findall(r"\w+", text.lower()))


def _pick(rng: np.random.Generator, options: Sequence[T]) -> T:
    return options[int(rng.integers(len(options)))]
