"""Reading a prompt's key, metre, length, chords, loop and intensity. The rest is learned."""

import functools
import re
from typing import NamedTuple

from melody_hf.durations import plain_numbers
from melody_hf.music.chords import parse_chords
from melody_hf.music.keys import Key, parse_key, plain_signs
from melody_hf.prompts.forms import Blend
from melody_hf.prompts.intensity import Dynamics, read_dynamics, read_unwanted
from melody_hf.prompts.lengths import Reading, read_bars, read_seconds

_SIGN = r"(?:#|b|[\s-]?(?ai:sharp|flat))"
_MODES = r"(?ai:ionian|dorian|phrygian|lydian|mixolydian|aeolian|locrian)"
_MODE = rf"[\s-]?(?:{_MODES}|(?ai:major|(?:(?:natural|harmonic|melodic) )?minor|maj|min))\b"
_IN = r"(?i:\b(?:in|key of|key is|key|tonality)\b[:=]?\s+)"
_STOP = r"(?=\s*(?:$|[,;.!?)]|\d|(?:at|with|and|for|but|on)\b))"
_KEY = (
    rf"(?<![\w#&'’])((?:[A-Ga-g]{_SIGN}|[B-Gb-g]){_MODE})"  # F# minor
    # "A minor" is also how some sentences begin, and "in a minor key" names none.
    rf"|(?:{_IN}|^|(?<=[,;(]\s)|(?<=\())([Aa]{_MODE}){_STOP}"
    rf"|(?<=[a-z,]\s)(A{_MODE})"
    r"|\b((?ai:(?:[a-h](?:is|es)?|[ae]s)-(?:dur|moll)))\b"  # a-Moll
    rf"|{_IN}([A-G]{_SIGN}?m?){_STOP}"  # in Eb
)
_SIGNATURE = r"(?<![\d/.])(?:[2-7]/4|(?:[35679]|1[12])/8|[23]/2)(?![\d/]|\.\d|[ -]minute)"
_MODE_ALONE = rf"\b({_MODES})\b|(?i:\b(major|minor)[ -](?:key|mode)\b|\bin (major|minor){_STOP})"
_MODE_ALONE += r"|(?i:(?:^|[,;(] ?)(major|minor)(?= ?(?:$|[,;.)])))"  # "piano, slow, minor"
_NOT = r"\b(?:not|no|never|avoid|without)(?: in)?(?: an?| the)? $"
_DANCES = {r"waltz|minuet|mazurka": "3/4", r"slip jig": "9/8", r"jig|tarantella": "6/8"}

# Stricter than a chart's symbols, since "Go", "As" and "ago" would be chords there.
_QUALITY = r"(?:maj|min|dim|aug|sus|add|alt|[mM+°øΔ]|[#b]?\d|\([#b\w,]+\))*"
_CHORD = rf"[A-H][#b]?(?: (?:major|minor)|{_QUALITY})(?:/[A-H][#b]?)?"
_SMALL_CHORD = rf"[a-h][#b]?{_QUALITY}(?:/[a-h][#b]?)?"
_NUMERAL = rf"[b#]?(?:VII|VI|IV|V|I{{1,3}}|vii|vi|iv|v|i{{1,3}}){_QUALITY}"
_CHORDS_CUE = r"(?i:\b(?:chord (?:progression|sequence|changes)|chords|progression|changes)\b)"
_NOT_CHORDS = r"(?i)\b(?:notes?|melody|tuning|tuned|form|structure)\b"

_LOOP = r"\bloop(?:able)?\b(?![ -](?:pedal|station))|\b(?:that|seamlessly) loop(?:s|ing)\b"
_LOOP += r"|\blooping (?:\w+ )?(?:music|track|seamlessly)\b|(?:^|, )looping(?:$|,)"
_NO_LOOP = r"\b(?:with|over|on|no|not|non|without|featuring|never|\w+n['’]t)[ -](?:[\w-]+ ){0,3}$"
_NO_LOOP += r"|\b(?:of|in|throughout) (?:the|this) (?:\w+ )?$"  # "at the end of the loop"


class Facts(NamedTuple):
    """None stands for what the prompt does not state."""

    key: Key | None = None
    signature: str | None = None
    seconds: float | None = None
    bars: int | None = None
    chords: str | None = None
    mode: str | None = None  # such as "dorian", if it is named with no tonic
    dance_metre: str | None = None  # that of a dance which it names, such as a waltz
    loop: bool = False
    dynamics: Dynamics | None = None
    length_notice: str | None = None  # how a time that could mean two things was read
    chords_notice: str | None = None  # why its chords could not be read


def read_facts(blend: Blend) -> Facts:
    """The heaviest text that states a fact sets it. Texts of negative weight state none."""
    texts = sorted((text for text in blend if blend[text] > 0), key=lambda text: -blend[text])
    facts = Facts()
    for text in reversed(texts):
        stated = {name: value for name, value in _facts_of(text)._asdict().items() if value}
        facts = facts._replace(**stated)
    return facts


def without_numbers(text: str) -> str:
    """Without its lengths, chords and turns: the planner takes the 3 of "3 minutes" for a metre."""
    plain = _plain(text)
    turns = read_dynamics(plain)[1]
    plain = without_spans(plain, turns)
    spans = [reading.span for reading in (*read_seconds(plain), *read_bars(plain))]
    spans += [chords.span() for chords in [_find_chords(plain)] if chords]
    rest = without_spans(plain, spans).removeprefix("of ")
    return rest if rest and (turns or spans) else text


def without_intensity(unwanted: str) -> str:
    """What is left of a negative prompt once the plan has followed "busy" and the like.

    No caption taught MuLan those words, so steering away from them changes the music at random.
    """
    plain = _plain(unwanted)
    spans = read_unwanted(plain)[1]
    rest = re.sub(r"(?i)^(?:(?:and|or|music)\b[ ,]*)+", "", without_spans(plain, spans))
    return rest if spans else unwanted


def unwanted_dynamics(unwanted: str) -> Dynamics:
    return read_unwanted(_plain(unwanted))[0]


def without_spans(text: str, spans: list[tuple[int, int]]) -> str:
    hidden = {at for span in spans for at in range(*span)}
    rest = "".join(character for at, character in enumerate(text) if at not in hidden)
    return " ".join(rest.split()).strip(" ,")


def _plain(text: str) -> str:
    return plain_signs(plain_numbers(text))


@functools.lru_cache(maxsize=64)
def _facts_of(text: str) -> Facts:
    text = _plain(text)
    chords = chords_notice = None
    if found := _find_chords(text):
        text = f"{text[: found.start()]}, {text[found.end() :]}"  # its "F major" is not the key
        chords = re.sub(r" (major|minor)", r"\1", found[0])
        try:
            parse_chords(chords, Key(0, "major"))
        except ValueError as error:
            chords, chords_notice = None, f"The prompt's chords are not played. {error}"
    key, signature = re.search(_KEY, text), re.search(_SIGNATURE, text)
    modes = [] if key else list(re.finditer(_MODE_ALONE, text))
    mode = next((each for each in modes if not re.search(_NOT, text[: each.start()], re.I)), None)
    dances = (metre for name, metre in _DANCES.items() if re.search(rf"(?i)\b(?:{name})\b", text))
    dynamics, spans = read_dynamics(text)
    times = read_seconds(without_spans(text, spans))
    loops = re.finditer(_LOOP, text, re.I)
    return Facts(
        key=parse_key(key[key.lastindex or 0]) if key else None,
        signature=signature[0] if signature else None,
        seconds=next((time.length for time in times if time.length), None),
        bars=next((int(bars.length) for bars in read_bars(text) if bars.length), None),
        chords=chords,
        mode=parse_key(f"C {mode[mode.lastindex or 0]}").mode if mode else None,
        dance_metre=next(dances, None),
        dynamics=None if dynamics == Dynamics() else dynamics,
        loop=any(not re.search(_NO_LOOP, text[: loop.start()], re.I) for loop in loops),
        length_notice=_length_notice(times),
        chords_notice=chords_notice,
    )


def _length_notice(times: list[Reading]) -> str | None:
    lengths = list(dict.fromkeys(time.length for time in times if time.length))
    if len(lengths) > 1:
        return f"The prompt names several lengths, and the first counts: {lengths[0]:g} s."
    return next((time.notice for time in times if time.notice), None)


def _find_chords(text: str) -> re.Match[str] | None:
    """Two chords or more beside a word such as "chords", or else three or more in a row."""
    runs = []
    for first, other in ((_CHORD, _CHORD), (_NUMERAL, _NUMERAL), (f"(?i:{_CHORD})", _SMALL_CHORD)):
        # One kind of separator, so that the key in "Am F C G, A minor" is no fifth chord.
        for gap in (r"(?: /)*(?: ?(?:[|→]|->?) ?| )", ", ?"):
            run = rf"(?<![\w#'’&]){first}(?:{gap}{other}(?![\w#'’&]))+(?: /)*(?: \(?x\d+\)?)?"
            runs += [(found, other) for found in re.finditer(run, text)]
    for found, kind in sorted(runs, key=lambda run: -len(run[0][0])):
        before, after = text[: found.start()], text[found.end() :]
        follows_cue = re.search(rf"{_CHORDS_CUE}(?: of| is| are)?[: \"(|]*$", before)
        if follows_cue or re.match(rf" {_CHORDS_CUE}", after):
            return found
        neighbours = " ".join([*before.split()[-1:], *after.split()[:1]])
        is_long = kind != _SMALL_CHORD and len(re.findall(kind, found[0])) > 2
        if is_long and not re.search(_NOT_CHORDS, neighbours):
            return found
    return None
