"""The bars of a chord chart: its bar lines, repeats and slashes. `chords.py` reads the symbols."""

import itertools
import re

from melody_hf.checks import MAX_BARS
from melody_hf.music.keys import plain_signs
from melody_hf.music.metre import TimeSignature

SLASHES = ("/", ".")  # each stands for the chord before
_TIMES = r"[xX×] ?\d{1,4}|\d{1,4}[xX×]"
_GROUP_START, _GROUP_END = "\x02", "\x03"  # of what a repeat applies to
_IN_SYMBOL = r"[^\s/|\[\]]"
# "Am/F/C/G", but not "C6/9/E" or "C/E|G/B"
_JOINED_BY_SLASHES = rf"(?<!{_IN_SYMBOL}){_IN_SYMBOL}+(?:/[A-Ha-h]{_IN_SYMBOL}*){{2,}}"
_REWRITES = (
    (r"->", " "),
    (rf"[(\[]({_TIMES})[)\]]", r" \1"),
    (r"(?<![^\s|\])])([xX×]) (?=\d)", r"\1"),
    (r"(?<=[^\s|])(?=[x×]\d)", " "),
    # Brackets that stand apart hold chords, unlike those of "G7(b9)".
    (r"(?<![^\s|])\(((?:[^()]|\([^()]*\))*)\)", rf" {_GROUP_START} \1 {_GROUP_END} "),
    (r"[,;→>]+(?![^()]{0,20}\))", " "),
    # A hyphen between two chords, unless it means minor, as in "C-7", "C- F" and "C-add9".
    (r"-(?!add)(?=[A-Ha-hIiVv])", " "),
    (r"\|[ \t]*:", f"| {_GROUP_START} "),
    (rf":[ \t]*\|+\s*({_TIMES})", rf" {_GROUP_END} \1 |"),
    (r":[ \t]*\|", f" {_GROUP_END} x2 |"),
    (r"/(?![^\s/|])|(?<=/)/", " / "),  # "C///"
)


def split_bars(text: str, signature: TimeSignature | None = None) -> list[list[str]]:
    """The words of each bar, with all repeats written out."""
    plain = plain_signs(text)
    for pattern, replacement in _REWRITES:
        plain = re.sub(pattern, replacement, plain)
    plain = re.sub(_JOINED_BY_SLASHES, lambda w: w[0].replace("/", " "), plain)
    if "|" not in plain and re.search(r"\[[^\[\]]*\w\s+\w", plain):  # "[Am F] [C G]"
        plain = plain.replace("]", "|")
    has_bar_lines = "|" in plain
    words = re.findall(r"[|\n]|[^\s|\[\]]+", plain)
    if not has_bar_lines and _has_separators(words):
        words = [word for word in words if word != "/"]
    words = _repeated(words)
    if has_bar_lines:
        runs = itertools.groupby(words, lambda word: word in "|\n")
        return [list(run) for is_line, run in runs if not is_line]
    words = [word for word in words if word != "\n"]
    if not any(word in SLASHES for word in words):
        return [[word] for word in words]
    beats = _slashes_in_a_bar(words, signature)
    words += ["/"] * (-len(words) % beats)
    return [words[first : first + beats] for first in range(0, len(words), beats)]


def _has_separators(words: list[str]) -> bool:
    """As in "Am / F / C / G", where a slash stands for no beat."""
    words = [w for w in words if not re.fullmatch(rf"[\n{_GROUP_START}{_GROUP_END}]|{_TIMES}", w)]
    return len(words) % 2 == 1 and set(words[1::2]) == {"/"} and "/" not in words[::2]


def _repeated(words: list[str]) -> list[str]:
    """An "x2" repeats the group before it, or else its line since the last repeat."""
    written: list[str] = []
    groups: list[int] = []
    start = 0
    for before, word in itertools.pairwise(["", *words]):
        if word == _GROUP_START:
            groups.append(len(written))
        elif word == _GROUP_END:
            group = groups.pop() if groups else 0
        elif re.fullmatch(_TIMES, word):
            passage = written[group if before == _GROUP_END else start :]
            times = int(word.strip("xX×"))
            if not times or not set(passage) - {"|", "\n"}:
                raise ValueError(f"{word!r} repeats nothing. Write it as in 'Am F C G x2'.")
            if len(written) + times * len(passage) > 16 * MAX_BARS:
                raise ValueError(f"{word!r} makes the chords too long. Repeat them less often.")
            written += ["\n", *passage] * (times - 1) + ["\n"]
            start = len(written)
        elif word != "-":
            written.append(word)
            start = len(written) if word == "\n" else start
    return written


def _slashes_in_a_bar(words: list[str], signature: TimeSignature | None) -> int:
    """With no bar lines, each word is a beat. The count that cuts no chord in two is best."""
    starts = [index for index, word in enumerate(words) if word not in SLASHES]
    spans = list(itertools.pairwise([*starts, len(words)]))

    def fits(beats: int) -> bool:
        crossing = [a for a, b in spans if a // beats != (b - 1) // beats]
        return not len(words) % beats and not any(start % beats for start in crossing)

    counts = (signature.count, signature.beats) if signature else (4, 3, 5, 7)
    return next(filter(fits, counts), signature.beats if signature else 4)
