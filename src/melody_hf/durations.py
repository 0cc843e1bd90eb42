"""A length of time as people type it, in a prompt, a flag, a sheet or a field of the page."""

import contextlib
import itertools
import re
import unicodedata

_ONES = "one|two|three|four|five|six|seven|eight|nine"
_TEENS = "ten|eleven|twelve|thirteen|fourteen|fifteen|sixteen|seventeen|eighteen|nineteen"
_TENS = "twenty|thirty|forty|fifty|sixty|seventy|eighty|ninety"
_NAMES = f"{_ONES}|{_TEENS}|{_TENS}".split("|")
_VALUES = dict(zip(_NAMES, [*range(1, 20), *range(20, 100, 10)], strict=True))
_BELOW_100 = rf"(?:(?:{_TENS})(?:[ -]?(?:{_ONES}))?|{_TEENS}|{_ONES})"
_HUNDREDS = rf"(?:(?:a|{_ONES})[ -])?hundred(?:[ -](?:and[ -])?{_BELOW_100})?"
COUNT = rf"(?:\d{{1,7}}|(?:{_HUNDREDS}|{_BELOW_100})\b)"

_FRACTIONS = {
    r"(?:a[ -])?half(?:[ -]an?)?": 0.5,
    r"(?:a[ -])?quarter(?: of an?)?": 0.25,
    r"three[ -]quarters of an?": 0.75,
}
_AND_A_HALF = r"[ -]and[ -]a[ -]half"
_IN_DIGITS = r"(?:\d{1,4} )?[13]/[24]|\d{0,7}\.\d{1,9}|\d{1,7},\d{1,9}"
_AMOUNT = rf"{_IN_DIGITS}|(?:{'|'.join(_FRACTIONS)})\b|{COUNT}(?:{_AND_A_HALF})?|an?\b"
_UNITS = {
    r"hours?|hrs?|h": 3600,
    r"milliseconds?|ms": 0.001,
    r"minutes?|mins?|m": 60,
    r"seconds?|secs?|s": 1,
}
_UNIT = rf"(?:{'|'.join(_UNITS)})(?![a-z'’])"
_TERM = rf"({_AMOUNT})[ -]?({_UNIT})({_AND_A_HALF})?"
_CLOCK = r"\d{1,4}(?::[0-5]\d){1,2}(?:[.,]\d{1,9})?"
_PRIMES = r"""(\d{1,3})['’′] ?([0-5]\d)(?:["”]|['’′]{2})?"""
# "3 minute 80s pop" lasts three minutes, and so does "3 minute 50s rock", unlike "3m 50s rock".
_DECADE = r"(?:[6-9]\d|\d{3,4})s\b|(?<!m )(?<!min )50s (?!of\b|long\b)\w"
# "1:30 min" is 1:30. The last number of "1m30" or "a minute thirty" has the next smaller unit.
_LENGTH = (
    rf"{_CLOCK}(?: ?(?:minutes?|mins?)\b)?|{_PRIMES}"
    rf"|{_TERM}(?:(?:,? and |,? (?!{_DECADE})|-)?{_TERM}){{0,2}}"
    rf"(?:(?<=[hm])[0-5]\d|(?<![sc])(?<!second) (?:[0-5]\d|{_BELOW_100})(?=$|[,;]|\.(?!\d)))?"
)
_FLAGS = re.IGNORECASE | re.ASCII


def parse_seconds(text: str) -> float:
    """Such as "90", "90s", "1:30", "00:01:30", "1m30s", "1,5 minutes" or "a minute and a half".

    Whether the length is in range is for the caller to check.
    """
    plain = plain_numbers(text)
    if has_unclear_comma(plain):
        raise ValueError(
            f"The comma in {text!r} could mark thousands or decimals. Leave it out, or write a dot."
        )
    with contextlib.suppress(ValueError):
        return float(plain.replace(",", "."))
    plain = plain.removesuffix(".")
    seconds = seconds_of(plain) if re.fullmatch(_LENGTH, plain, _FLAGS) else None
    if seconds is None:
        raise ValueError(f"Cannot read {text!r} as a time. Write it as 90, 1:30 or 1.5 minutes.")
    return seconds


def find_lengths(text: str) -> list[re.Match[str]]:
    """All that looks like a length in a text of `plain_numbers`. `seconds_of` reads each."""
    return list(re.finditer(rf"(?<![\w.:#/])(?<!\d,)(?:{_LENGTH})(?!\w|:\d)", text, _FLAGS))


def plain_numbers(text: str) -> str:
    """With single spaces, and with digits and fractions such as ½ in ASCII."""
    spaced = re.sub(r"(?<=\d)(?=[¼½¾])", " ", text)
    return " ".join(unicodedata.normalize("NFKC", spaced).replace("⁄", "/").split())


def has_unclear_comma(text: str) -> bool:
    """Whether it has a number such as 1,500, which is 1.5 in much of the world."""
    return bool(re.search(r"(?<![\d:])[1-9]\d{0,2},\d{3}(?!\d)", text))


def seconds_of(length: str) -> float | None:
    """None where its units do not go from large to small."""
    length = length.lower()
    if clock := re.match(_CLOCK, length):
        fields = reversed(clock[0].replace(",", ".").split(":"))
        return sum(float(field) * 60**place for place, field in enumerate(fields))
    if primes := re.fullmatch(_PRIMES, length):
        return 60.0 * int(primes[1]) + int(primes[2])
    terms = list(re.finditer(_TERM, length))
    amounts = [_amount(term[1]) + 0.5 * bool(term[3]) for term in terms]
    units = [next(x for name, x in _UNITS.items() if re.fullmatch(name, t[2])) for t in terms]
    if rest := length[terms[-1].end() :].strip():
        amounts.append(count_of(rest))
        units.append(units[-1] / 60)
    if any(first <= second for first, second in itertools.pairwise(units)):
        return None
    return round(sum(amount * unit for amount, unit in zip(amounts, units, strict=True)), 9)


def count_of(text: str) -> int:
    """The value of a `COUNT`: "45", "forty-five" or "a hundred and twenty"."""
    if text.isdigit():
        return int(text)
    total = 0
    for word in re.findall(f"hundred|{_TENS}|{_TEENS}|{_ONES}", text.lower()):
        total = 100 * max(total, 1) if word == "hundred" else total + _VALUES[word]
    return total


def _amount(text: str) -> float:
    if text in ("a", "an"):
        return 1.0
    for words, share in _FRACTIONS.items():
        if re.fullmatch(words, text):
            return share
    if fraction := re.fullmatch(r"(\d+ )?(\d)/(\d)", text):
        return int(fraction[1] or 0) + int(fraction[2]) / int(fraction[3])
    if re.fullmatch(r"[\d.,]+", text):
        return float(text.replace(",", "" if has_unclear_comma(text) else "."))
    return count_of(re.sub(_AND_A_HALF, "", text)) + 0.5 * text.endswith("half")
