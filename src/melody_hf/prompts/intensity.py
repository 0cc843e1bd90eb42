"""Reading how full and busy the music should be, and when that changes, out of a prompt."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from melody_hf.prompts.lengths import read_moments

NOT_BUSY, NOT_SPARSE, UNDER_SPEECH, MIDDLE = 0.25, 0.7, 0.3, 0.5
LOW, HIGH = 0.25, 0.9  # between which a piece builds or winds down
EMPHASIS = 0.1  # what "very" adds

_SPEECH = r"voice[ -]?overs?|narrations?|narrator|dialog(?:ue)?|speech|commentary|talking|vo"
_UNDER_SPEECH = (
    rf"(?:under(?:neath)?|behind|beneath|below|for) (?:(?:an?|the|my|our) )?(?:\w+ )?(?:{_SPEECH})"
    rf"|(?:{_SPEECH}) (?:bed|music|track|background)|to (?:talk|speak) over"
    r"|podcast (?:bed|background)"
)
_BACKGROUND = (
    r"(?<!in the )background(?! (?:vocal|voice|sing|noise|hum|hiss|chatter))"
    r"|(?:stays?|sits?|remains?|music|keep it) in the background"
)
_LEVELS = {
    r"barely there|almost silent": 0.1,
    r"sparse(?:ly)?|stripped[ -](?:back|down)|bare[ -]bones|skeletal|uncluttered": 0.2,
    r"low[ -]intensity": 0.25,
    _UNDER_SPEECH: UNDER_SPEECH,
    rf"minimal(?:ist(?:ic)?)?|unobtrusive|understated|low-key|{_BACKGROUND}": 0.35,
    r"(?:medium|moderate)[ -]intensity": MIDDLE,
    r"busy|dense|cluttered|distracting|intense|high[ -]intensity|wall of sound": 0.85,
    r"full(?:[ -](?:on|blown))?": 0.85,
}
_SLOWLY = r"(?:slow|gradual|steady|steadi)(?:ly)?"
_STEPS = {
    rf"builds|build(?:ing)?[ -]?ups?|{_SLOWLY} build(?:ing)?|crescendos?|intensifies|ramps? up"
    rf"|build(?:ing)?(?= (?:to|towards?|into|in intensity|tension|energy|from|{_SLOWLY})\b)"
    r"|(?:gets?|getting|grows?|growing|becomes?) (?:bigger|busier|fuller|louder|more intense)": 1,
    r"(?:calm|wind|die|quiet|quieten|settle)(?:s|ing)? down|thin(?:s|ning)? out|diminuendo"
    r"|(?:gets?|getting|grows?|becomes?) (?:calmer|quieter|softer|sparser|thinner)": -1,
}
# These say something about the intensity only beside a time, or after "starts" or "ends":
# "lifts the mood" does not.
_LEAVES = r"(?:drop|cut|fall)(?:s|ping|ting|ing)?[ -]?(?:outs?|away|off)|stops?|leaves?"
_ENTERS = r"(?:kick|com)(?:e|es|s|ing)? (?:back in|in|back)|enter(?:s|ing)?|joins?|returns?"
_FALLS = r"(?:drop|pull|fall|come)s? (?:back|down)|eases?(?: off)?|calm(?:s|er)|breakdown"
_FALLS += r"|quieter|soft(?:er|ens)|sparser|thinner"
_LIFTS = r"lift(?:s|ing)?|hits?|drops?|peak(?:s|ing)?|climax(?:es)?|explodes?|swells?|rises?"
_LIFTS += r"|(?:open|pick)s? up|takes? off|build(?:ing)?|bigger|louder|fuller|busier"
_TIMED = {  # each with its level and its step
    _LEAVES: (0.1, -1),
    _ENTERS: (None, 1),
    _FALLS: (None, -1),
    _LIFTS: (None, 1),
    r"(?:quiet|calm|soft)(?:ly)?|gentl[ey]": (LOW, 0),
    r"loud|big|huge": (HIGH, 0),
}
_WHOLE = r"arrangement|texture|sound(?:ing|track)?|mix|band|orchestra|ensemble|instrumentation"
_WHOLE += r"|production|music|track|bed|feel|energy|intensity|climax|finale|ending|chorus|power"
_ENDS_PHRASE = r"$|\s?[,;.:!?)]| (?:and|but|or|then|at|from|after|until|till|by|for|with|to)\b"
_OF_A_THING = r"\b(?:with|featuring|for|in|of|on|at|through|about) (?:(?:an?|the|some|my|our) )?$"
_FILLERS = r"too|very|so|that|overly|an?|any|be|being|get|getting|sound|sounding|make|it|ever|big"
_NEGATION = (
    rf"\b(?:not|no|non|never|nothing|without|avoid|less|nor|\w+n['’]t)[ -](?:(?:{_FILLERS}) )*$"
)
_CLAUSE_END = r"[,;!?()]|\.(?!\d)|\b(?:then|but|before)\b"
_EDGE = r"(?i)\b(?:(start|begin|open)|end|finish)(?:e?s|n?ing)? (?:off |out )?(?:very )?$"
_LATER = (
    r"\b(?:then|later|finally|eventually|ends?|ending|finish(?:es)?|into|becomes?|turns?|before)\b"
)


class Turn(NamedTuple):
    """A change of intensity."""

    seconds: float
    step: int  # 1 for a lift, -1 for a fall; 0 if only the level is known
    level: float | None = None
    subject: str = ""  # the words for who comes in or drops out


class Dynamics(NamedTuple):
    levels: tuple[float, ...] = ()  # spread evenly from the start to the end, or the first turn
    turns: tuple[Turn, ...] = ()
    is_steady: bool = False  # the sections are to be alike
    is_under_speech: bool = False


class _Term(NamedTuple):
    start: int
    end: int
    level: float | None
    step: int
    needs_time: bool = False
    is_negated: bool = False


def read_dynamics(text: str) -> tuple[Dynamics, list[tuple[int, int]]]:
    """And the spans that would mislead the models: "not busy", and "lifts at 0:20"."""
    terms = _terms(text, is_unwanted=False)
    turns, untimed, spans = _turns(text, terms)
    spans += [(term.start, term.end) for term in untimed if term.is_negated]
    is_under_speech = any(term.level == UNDER_SPEECH and not term.is_negated for term in untimed)
    levels = _levels(text, untimed)
    edge = re.search(_EDGE, _before(text, untimed[0].start)) if untimed else None
    if edge and len(levels) == 1 and not turns:  # "ends big" says nothing of the start
        levels = (*levels, MIDDLE) if edge[1] else (MIDDLE, *levels)
    return Dynamics(levels, turns, _is_steady(untimed), is_under_speech), spans


def read_unwanted(text: str) -> tuple[Dynamics, list[tuple[int, int]]]:
    """Of a negative prompt, with the spans of its words of intensity."""
    terms = [term for term in _terms(text, is_unwanted=True) if not term.needs_time]
    levels = sorted(term.level for term in terms if term.level is not None)
    level = (MIDDLE,) if set(levels) >= {NOT_BUSY, NOT_SPARSE} else tuple(levels[:1])
    return Dynamics(level, (), _is_steady(terms)), [(term.start, term.end) for term in terms]


def _is_steady(terms: list[_Term]) -> bool:
    return any(term.is_negated and term.step for term in terms)


def _terms(text: str, is_unwanted: bool) -> list[_Term]:
    """In order. Of those that overlap, the first that is found counts."""
    terms: list[_Term] = []
    taken: set[int] = set()
    for term in _candidates(text):
        if not taken.isdisjoint(range(term.start, term.end)):
            continue
        taken.update(range(term.start, term.end))
        before = _before(text, term.start)
        negation = re.search(_NEGATION, before, re.I)
        if negation or is_unwanted:
            level = term.level and (NOT_BUSY if term.level > MIDDLE else NOT_SPARSE)
            opening = negation or re.search(rf"(?:\b(?:{_FILLERS}) )*$", before, re.I)
            start = term.start - len(opening[0] if opening else "")
            term = term._replace(start=start, level=level, is_negated=True)
        elif term.level and re.search(r"\b(?:very|extremely|really|super) $", before, re.I):
            term = term._replace(
                level=term.level + (EMPHASIS if term.level > MIDDLE else -EMPHASIS)
            )
        terms.append(term)
    return sorted(terms, key=lambda term: term.start)


def _candidates(text: str) -> Iterator[_Term]:
    def matches(pattern: str) -> Iterator[re.Match[str]]:
        return re.finditer(rf"\b(?:{pattern})\b", text, re.I)

    for pattern, step in _STEPS.items():
        for found in matches(rf"(?:{pattern})(?! (?:an?|the|my|your|his|her|their)\b)"):
            yield _Term(*found.span(), None, step)
    for pattern, level in _LEVELS.items():
        for found in matches(pattern):
            if level == UNDER_SPEECH or _is_of_the_music(text, found):
                yield _Term(*found.span(), level, 0)
    for pattern, (own, step) in _TIMED.items():
        for found in matches(pattern):
            is_at_an_edge = not step and re.search(_EDGE, _before(text, found.start()))
            yield _Term(*found.span(), own, step, needs_time=not is_at_an_edge)


def _is_of_the_music(text: str, found: re.Match[str]) -> bool:
    """Not so in "for a busy cafe", "with sparse piano" and "full moon"."""
    if re.match(rf"{_ENDS_PHRASE}|[ -](?:{_WHOLE})s?\b", text[found.end() :], re.I):
        return True
    is_of_a_thing = re.search(_OF_A_THING, _before(text, found.start()), re.I)
    return not is_of_a_thing and found[0].lower() != "full"


def _before(text: str, position: int) -> str:
    """Enough of the words before, so that a long text takes no longer for each."""
    return text[max(0, position - 60) : position]


def _turns(
    text: str, terms: list[_Term]
) -> tuple[tuple[Turn, ...], list[_Term], list[tuple[int, int]]]:
    """The turns, the terms that hold from the start, and the spans of the turns."""
    turns: dict[float, Turn] = {}
    untimed = {term for term in terms if not term.needs_time}
    spans = []
    position = 0  # where the words about the last time end
    for moment in read_moments(text):
        start, end = moment.span
        opening, closing = _clause(text, min(position, start), start, end)
        before = [term for term in terms if opening <= term.start < start]
        after = [term for term in terms if end <= term.start < closing]
        if moment.is_an_end and before:  # "sparse until 0:20"
            last = before[-1]
            is_low = last.step > 0 if last.step else (last.level or 0) < MIDDLE
            untimed |= {last} if last.level and not turns else set()
            own = after[:1] or [_Term(start, end, None, 1 if is_low else -1)]
        elif moment.is_rough:  # "around 30 seconds" is a length, unless it follows a verb
            own = [term for term in before[-1:] if term.step and term.end + 1 == start]
        else:
            own = before[-1:] or after[:1]
        if not own or (own[0].is_negated and own[0].step):
            continue
        [term] = own
        subject = ""
        if re.fullmatch(f"{_LEAVES}|{_ENTERS}", text[term.start : term.end], re.I):
            words = text[opening if term.start < start else end : term.start]
            subject = re.split(r"(?i)\b(?:that|which|where|with|it)\b", words)[-1].strip(" ,:")
        turns |= {time: Turn(time, term.step, term.level, subject) for time in moment.times}
        untimed.discard(term)
        spans += [(term.start, term.end), moment.span]
        position = max(end, term.end)
    in_order = sorted(untimed, key=lambda term: term.start)
    return tuple(turns[time] for time in sorted(turns)), in_order, spans


def _clause(text: str, earliest: int, start: int, end: int) -> tuple[int, int]:
    """The span of the words around a time. They go on after "at 0:20," or "until 0:20, then"."""
    before = re.split(_CLAUSE_END, text[earliest:start], flags=re.I)[-1]
    rest = re.sub(r"(?i)^[,:]?(?: and)?(?: then)?", "", text[end:])
    after = re.split(_CLAUSE_END, rest, maxsplit=1, flags=re.I)[0]
    return start - len(before), len(text) - len(rest) + len(after)


def _levels(text: str, terms: list[_Term]) -> tuple[float, ...]:
    """Three for "sparse, builds, then calms down". Of words for one level, the lowest counts."""
    levels: list[float] = []
    terms = [term for term in terms if term.level is not None or not term.is_negated]
    for previous, term in zip([None, *terms], terms, strict=False):
        between = text[previous.end : term.start] if previous else ""
        if term.level is None:
            start = levels.pop() if levels else LOW if term.step > 0 else HIGH
            levels += [start, max(HIGH, start) if term.step > 0 else min(LOW, start)]
        elif not previous or re.search(_LATER, between, re.I):
            levels.append(term.level)
        elif previous.step:  # "builds to a full climax", or "builds from a sparse start"
            is_goal = (term.level > MIDDLE) == (previous.step > 0)
            levels[-1 if is_goal else -2] = term.level
        else:
            levels[-1] = min(levels[-1], term.level)
    return tuple(round(level, 2) for level in levels)
