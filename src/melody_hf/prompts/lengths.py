"""Which of the times and bar counts in a prompt is the length of the music, and which a moment."""

import re
from typing import NamedTuple

from melody_hf.checks import MAX_SECONDS
from melody_hf.durations import COUNT, count_of, find_lengths, has_unclear_comma, seconds_of

LONGEST_CUE = 300  # seconds; a jingle is not longer, nor a video that one piece is meant to fill

_SHORT_FORMS = r"jingle|sting|stinger|ident|bumper|logo"
_CUES = rf"{_SHORT_FORMS}|clip|loop|cue|intro|outro|snippet|sample|ringtone|ad|spot|commercial|bed"
_PIECES = rf"{_CUES}|piece|track|song|tune|music|beat|theme|mix|groove|version|composition"
_PARTS = r"intro|outro|break|build|solo|verse|chorus|bridge|section|fill|pause|rest|count-in"
_NEVER_PIECES = r"fade|delay|reverb|tail|decay|phrases?|form|progression|cycle"
_PREPOSITIONS = r"for|of|to|under|behind|during|about|from|with|in|on|at|that|and|then"
_DETERMINERS = r"an?|the|my|our|your|this|his|her|their"
_MOMENTS = r"at|after|before|every|first|last|final|until|to|per|in|beats|past"
_LEADS_TO_MOMENT = (
    r"(?:\b|(?=@))(at|@|after|from|until|till|(?:for|in) the first|around|by) ?"
    r"(?:about |around |roughly |exactly )?(?:the )?((?:\d+(?:,|,? and) )*)$"
)
# "The kick plays for two bars", as against "The song lasts for two bars".
_TELLS_OF_A_PLAYER = r"\b(?:is|are|plays|rings|starts|lasts)\b[^.;]*\b(?:for|with) (?:\w+ )?$"
_TELLS_OF_THE_PIECE = (
    rf"\b(?:{_PIECES}|it) (?:is|plays|lasts) for (?:\w+ )?$|\b(?:looking|asking) for"
)


class Reading(NamedTuple):
    """Of one time or count in a text."""

    span: tuple[int, int]
    length: float | None  # None if it is not the music's
    notice: str | None = None  # if it could be read another way


class Moment(NamedTuple):
    """Such as "at 0:20", or "at 12 and 24 seconds"."""

    span: tuple[int, int]
    times: list[float]
    is_an_end: bool  # "until 0:20"
    is_rough: bool  # "around 0:20", which could as well be a length


def read_moments(text: str) -> list[Moment]:
    moments: list[Moment] = []
    # "At 45 s, 60 seconds" has two times, though "1 minute, 30 seconds" is one.
    for found in find_lengths(re.sub(r"(?i)(?<=[sc]|(?<=secon)d),", ";", text)):
        before, after = text[max(0, found.start() - 60) : found.start()], text[found.end() :]
        seconds = seconds_of(found[0])
        if seconds is None or _only_looks_like_a_time(found[0], seconds, after):
            continue
        tail = re.match(r"(?i)[ -]mark\b| in(?=$|[,.;)]| (?:and|then|it|the)\b)", after)
        end = found.end() + (tail.end() if tail else 0)
        if moments and _goes_on_a_list(text[moments[-1].span[1] : found.start()], after):
            last = moments.pop()
            moments.append(last._replace(span=(last.span[0], end), times=[*last.times, seconds]))
            continue
        lead = re.search(_LEADS_TO_MOMENT, before, re.I)
        is_decade = re.fullmatch(r"[2-9]0s", found[0]) and _has(r"\b(?:from|the) $", before)
        if tail or (lead and not is_decade and not _has(r"^[ -]long\b", after)):
            word, others = (lead[1].lower(), lead[2]) if lead else ("at", "")
            unit = 60 if _has(r"\d ?min", found[0]) else 1
            times = [*(float(each) * unit for each in re.findall(r"\d+", others)), seconds]
            span = found.start() - len(lead[0] if lead else ""), end
            is_an_end = word in ("until", "till") or "first" in word
            moments.append(Moment(span, times, is_an_end, word in ("around", "by") and not tail))
    return moments


def _goes_on_a_list(between: str, after: str) -> bool:
    """In "lifts at 0:20, 60 seconds", the second time is the length."""
    if between == ", ":
        return _has(r"^,? and \d|^, \d", after)
    return _has(r"^,? (?:and|&) (?:again at )?$", between)


def read_seconds(text: str) -> list[Reading]:
    readings = (_time(text, found) for found in find_lengths(text))
    return [reading for reading in readings if reading]


def read_bars(text: str) -> list[Reading]:
    """A "12 bar blues" is a style, of any length."""
    blues = r"(?<!s)(?: \w+)?[ -]blues\b(?! loop)"
    pattern = rf"(?<![\w./])({COUNT})[ -]?(?:bars?|measures?)\b(?!{blues})(?:[ -]long\b)?"
    return [
        Reading(found.span(), count_of(found[1]))
        for found in re.finditer(pattern, text, re.I | re.A)
        if not _is_of_a_part(text[: found.start()], text[found.end() :])
    ]


def _time(text: str, found: re.Match[str]) -> Reading | None:
    """None where the words are no time at all, or are about a part of the music."""
    words, before, after = found[0], text[: found.start()], text[found.end() :]
    seconds = seconds_of(words)
    if seconds == 0 or _only_looks_like_a_time(words, seconds or 0, after):
        return None
    if _is_of_a_part(before, after):
        return None
    left = f'"{words}" is not read as the length of the music. To set that, give a duration.'
    if seconds is None:
        return Reading(found.span(), None, left)
    if re.fullmatch(r"[2-9]0s", words, re.I):
        return _decade_or_seconds(found, before, after)
    taken = f'"{words}" is read as the length of the music, {seconds:g} s.'
    asks_for_a_cue = _has(rf"\b(?:{_SHORT_FORMS}|intro|outro|theme)\b", before + after)
    if _is_of_another_thing(words, before, after):
        if asks_for_a_cue:
            return Reading(found.span(), None)
        if seconds > LONGEST_CUE:
            return Reading(found.span(), None, left)
        return Reading(found.span(), seconds, f"{taken} For another, give a duration.")
    is_short = _has(rf"\b(?:{_SHORT_FORMS})\b", text) or _has(r"(?:in|ou)tro$", _phrase(after))
    is_a_name = seconds > MAX_SECONDS and _describes_a_noun(words, after)  # "24 hour party"
    if is_a_name or (is_short and seconds > LONGEST_CUE):
        return Reading(found.span(), None, left)
    return Reading(found.span(), seconds, taken if has_unclear_comma(words) else None)


def _only_looks_like_a_time(words: str, seconds: float, after: str) -> bool:
    """As "A min", "a second guitar", "808s", "100m sprint" and "3:00 am" do."""
    if _has(r"^an?[ -](?!min\w|hour|half|quarter|hundred)|ms$|^\D+\b[hms]$", words):
        return True
    if _has(r"^\d+(?:s| ?m)$", words):
        return seconds > 300 if words[-1] in "sS" else seconds > 600
    return ":" in words and bool(re.match(r" ?(?:[ap]\.?m|[AP]\.?M|o'clock)\b", after))


def _is_of_a_part(before: str, after: str) -> bool:
    """As in "drums enter after 8 seconds" and "with a 4 bar intro"."""
    before = re.sub(rf"(?i)\b{COUNT} to $", "", before)  # the start of a range
    if _has(rf"\b(?:{_MOMENTS}) (?:about |around )?$|\bnot an? $", before):
        return True
    if _has(_TELLS_OF_A_PLAYER, before) and not _has(_TELLS_OF_THE_PIECE, before):
        return True
    if _has(rf"^[ -](?:{_NEVER_PIECES})\b|^ (?:in|into)(?:$|[,.]| the (?:piece|song))", after):
        return True
    if not _has(rf"^(?: \w+)?[ -](?:{_PARTS})\b", after):
        return False
    is_one_of_several = _has(r"\b(?:with|and|then|has) (?:an? )?$", before) or "then" in after
    opens_the_prompt = _has(rf"^(?:(?:{_DETERMINERS}) )?$", before)
    goes_on = not _has(rf"\b(?:{_PARTS})$", _phrase(after))  # as "solo piano" does
    return is_one_of_several or not (opens_the_prompt or goes_on)


def _is_of_another_thing(words: str, before: str, after: str) -> bool:
    """As in "for a 45 minute podcast", but not "for 45 minutes" or "for a 30 second jingle"."""
    owner = rf"\b(?:for|to|under|behind|during|about|of) (?:(?:{_DETERMINERS}) (?:\w+ )?)?$"
    names_a_piece = _has(rf"\b(?:{_PIECES})$", _phrase(after))
    return _has(owner, before) and _describes_a_noun(words, after) and not names_a_piece


def _describes_a_noun(words: str, after: str) -> bool:
    is_plural = _has(r"(?:hours|minutes|seconds)$", words) and not _has(r"^[ -]long \w", after)
    return not is_plural and bool(re.sub(r"(?i)^[ -]long\b", "", _phrase(after)).strip())


def _decade_or_seconds(found: re.Match[str], before: str, after: str) -> Reading | None:
    """A "30s jingle" is short, and "80s synth pop" is old."""
    span, number = found.span(), int(found[0][:-1])
    if _has(r"(?:\b(?:the|early|mid|late)[ -]|['’])$", before):
        return None
    is_announced = _has(r"\b(?:length|duration|lasting|lasts):? $", before)
    is_alone = not _phrase(after).strip()
    is_announced |= is_alone and _has(r"\bfor $", before)
    if is_announced or _has(r"^[ -](?:long|of)\b", after):
        return Reading(span, number)
    names_a_cue = _has(rf"\b(?:{_CUES})\b", _phrase(after))
    as_decade = f'"{number}s" is read as a decade. For a length, write "{number} seconds".'
    as_seconds = f'"{number}s" is read as {number} seconds. For the decade, write "19{number}s".'
    if number < 50 and names_a_cue:
        return Reading(span, number)
    if (number < 50 and is_alone) or (number == 60 and _has(rf"^ (?:{_CUES})\b", after)):
        return Reading(span, number, as_seconds)
    is_unclear = number < 50 or (number in (60, 90) and (is_alone or names_a_cue))
    return Reading((span[0], span[0]), None, as_decade) if is_unclear else None


def _phrase(text: str) -> str:
    """Its words up to the first stop or preposition."""
    return re.split(rf"(?i)[,;.:!?()]| (?:{_PREPOSITIONS})\b", text, maxsplit=1)[0].rstrip()


def _has(pattern: str, text: str) -> bool:
    return bool(re.search(pattern, text, re.I))
