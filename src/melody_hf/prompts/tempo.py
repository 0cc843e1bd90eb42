"""Reading a tempo out of a prompt."""

import re

from melody_hf.checks import check_bpm
from melody_hf.prompts.forms import Blend

_USUAL = r"(?:[3-9]\d|[12]\d\d|300)"
# A comma is a decimal comma only after a usual tempo: "TR-909,90 bpm" and "3/4,90 bpm" are 90.
_NUMBER = rf"(?<!/){_USUAL},\d{{1,2}}(?!\d)|\d{{1,4}}(?:\.\d{{1,3}})?"
_UNIT = r"[\s-]{0,3}(?:bpm|b\.p\.m|beats (?:per|a) minute)\b"
_OTHER_UNIT = r"['’/%]|[.,]\d|[\s-]{0,3}(?:s|secs?|seconds?|bits?|bars?|hz|percent)\b"
_NAME = r"(?:\btempo|♩)\s{0,3}(?:of|is|at|[:=~])?\s{0,3}"
_TEMPO = re.compile(
    rf"(?:\bat\s{{1,3}})?(?<![\d.])({_NUMBER}){_UNIT}"  # at 92 bpm
    rf"|\bbpm[\s:=]{{0,3}}({_NUMBER})\b"  # bpm: 92
    # Without a unit, only a usual tempo counts: "mid tempo 12 bar blues" names none.
    rf"|{_NAME}({_USUAL}(?:[.,]\d{{1,2}})?)\b(?!{_OTHER_UNIT}|(?:-\d{{2,3}})?{_UNIT})",
    re.IGNORECASE,
)


def split_tempo(blend: Blend) -> tuple[Blend, float | None]:
    """Take "128 bpm" out of the texts. The heaviest text that names a tempo sets it."""
    plain: Blend = {}
    tempi = []
    for text, weight in blend.items():
        if found := _TEMPO.search(text):
            number = found[1] or found[2] or found[3]
            if weight > 0:
                tempi.append((weight, float(number.replace(",", "."))))
            text = _TEMPO.sub("", text).strip(" ,;.()") or text
        plain[text] = plain.get(text, 0.0) + weight
    bpm = max(tempi)[1] if tempi else None
    check_bpm(bpm)
    return plain, bpm
