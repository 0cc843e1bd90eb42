"""Fitting patterns that were written in three or four to any metre."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from melody_hf.corpus.notation import beats_of, in_triplets
from melody_hf.corpus.style import Part, table
from melody_hf.music.metre import TimeSignature

# Which beats of a written bar make up a bar of another length.
BEATS_TAKEN = {
    (4, 3): (0, 1, 3),
    (4, 5): (0, 1, 2, 2, 3),
    (3, 4): (0, 1, 2, 1),
    (3, 5): (0, 1, 2, 0, 1),
}


def pattern_beats(signature: TimeSignature) -> int:
    """Patterns span two bars where a bar has only two beats."""
    return 4 if signature.beats == 2 else signature.beats


def fit_part(part: Part, signature: TimeSignature) -> Part:
    grooves = [{drum: _fit(line, signature) for drum, line in g.items()} for g in part.grooves]
    patterns = _fit_all(part.patterns, signature)
    return dataclasses.replace(part, patterns=patterns, grooves=grooves)


def fit_rhythms(tune: str, signature: TimeSignature) -> dict[str, Any]:
    rhythms = table("rhythms")[tune]
    return rhythms | {kind: _fit_all(rhythms[kind], signature) for kind in ("cells", "cadences")}


def _fit_all(patterns: Sequence[str], signature: TimeSignature) -> list[str]:
    """Those that were written for the metre, or else all of them, refitted."""
    native = [each for each in patterns if _written_in(each) == pattern_beats(signature)]
    return [_fit(each, signature) for each in native or patterns]


def _written_in(pattern: str) -> int:
    return 3 if len(beats_of(pattern)) in (3, 6) else 4


def _fit(pattern: str, signature: TimeSignature) -> str:
    beats, written = beats_of(pattern), _written_in(pattern)
    beats *= max(1, written // len(beats))
    taken = BEATS_TAKEN.get((written, pattern_beats(signature)), range(written))
    fitted = [beats[(bar + i) % len(beats)] for bar in range(0, len(beats), written) for i in taken]
    return " ".join(map(in_triplets, fitted) if signature.is_compound else fitted)
