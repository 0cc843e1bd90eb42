"""Reading a key, a time signature and a length out of a prompt. The rest is learned."""

import re
from typing import NamedTuple

from melody_hf.music.keys import Key, parse_key, plain_signs
from melody_hf.prompts.forms import Blend

_SIGN = r"(?:#|b|[\s-]?(?i:sharp|flat))"
_MODE = r"[\s-]?(?i:major|minor|maj|min)\b"
_IN = r"(?i:\b(?:in|key of|key is|key|tonality)\b[:=]?\s+)"
_STOP = r"(?=\s*(?:$|[,;.!?)]|\d|(?:at|with|and|for|but|on)\b))"
_KEY = re.compile(
    "|".join(
        [
            rf"(?<![\w#&'’])((?:[A-Ga-g]{_SIGN}|[B-Gb-g]){_MODE})",  # F# minor
            # "A minor" is also how some sentences begin, and "in a minor key" names none.
            rf"(?:{_IN}|^|(?<=[,;(]\s)|(?<=\())([Aa]{_MODE}){_STOP}",
            rf"(?<=[a-z,]\s)(A{_MODE})",
            rf"{_IN}([A-G]{_SIGN}?m?){_STOP}",  # in Eb
        ]
    )
)
_SIGNATURE = re.compile(r"(?<![\d/.])(?:[2-7]/4|(?:[35679]|1[12])/8|[23]/2)(?![\d/]|\.\d)")
_NUMBERS = {"half a": 0.5, "a": 1, "one": 1, "two": 2, "three": 3, "four": 4, "five": 5} | {
    "six": 6,
    "ten": 10,
    "fifteen": 15,
    "twenty": 20,
    "thirty": 30,
    "forty-five": 45,
    "sixty": 60,
    "ninety": 90,
}
_LENGTH = re.compile(
    r"(?P<moment>\b(?:at|after|before|every|first|last|final|until|to|per|in|beats)\s+)?"
    rf"(?<![\w.:#-])(?P<number>\d{{1,4}}(?:\.\d{{1,2}})?|{'|'.join(_NUMBERS)})"
    r"(?:[\s-]?(?P<unit>seconds?|secs?|minutes?|mins?)\b| s\b)"
    r"(?:(?: and)? (?P<more>\d{1,2}) ?(?:seconds?|secs?|s)\b)?"
    r"(?P<part> (?:intro|outro|break|build|solo|fade|delay|reverb|tail|in\b))?",
    re.IGNORECASE,
)


class Facts(NamedTuple):
    key: Key | None = None
    signature: str | None = None
    seconds: float | None = None


def read_facts(blend: Blend) -> Facts:
    """The heaviest text that states a fact sets it. Texts of negative weight state none."""
    texts = sorted((text for text in blend if blend[text] > 0), key=lambda text: -blend[text])
    each = [_facts_of(plain_signs(text.replace("⁄", "/"))) for text in texts]
    return Facts(*(next(filter(None, values), None) for values in zip(*each, strict=True)))


def without_length(text: str) -> str:
    """The planner would take the number of "3 minutes" for a metre."""
    rest = _LENGTH.sub(lambda found: "" if _seconds(found) else found[0], text)
    return text if rest == text else " ".join(rest.split()).strip(" ,").removeprefix("of ") or text


def _facts_of(text: str) -> Facts:
    key, signature = _KEY.search(text), _SIGNATURE.search(text)
    return Facts(
        parse_key(key[key.lastindex or 0]) if key else None,
        signature[0] if signature else None,
        next(filter(None, map(_seconds, _LENGTH.finditer(text))), None),
    )


def _seconds(found: re.Match[str]) -> float | None:
    """None where the time is a moment in the piece, or the length of a part of it."""
    number, unit = found["number"].lower(), (found["unit"] or "s").lower()
    if found["moment"] or found["part"] or (number == "a" and unit != "minute"):
        return None
    seconds = float(_NUMBERS.get(number, number)) * (60 if unit.startswith("m") else 1)
    return seconds + float(found["more"] or 0)
