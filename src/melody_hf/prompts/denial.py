"""Whether a text rules out what it mentions, as in "no drums", "drumless" or "without piano"."""

import re
import unicodedata

_DENIAL = (
    r"no|not|non|never|neither|nor|without|w/o|sans|minus|zero|\w+n't|dont|avoid(?:s|ing)?"
    r"|exclud(?:e|es|ing)|lack(?:s|ing)?|remove|omit(?:ting)?|skip|lose|ditch|mute|instead of"
    r"|rather than|(?:free|devoid|absence|lack|rid) of|(?:leave|leaving|take|cut) out"
    r"|(?:any|every)thing (?:but|except)(?: for)?|(?:backing|jam|practice) track for"
    r"|hold(?= the)|(?:swap|replace)(?: out)?|in place of"
)
# A denial does not reach across these: "no vocals just piano", "not too much bass".
_BREAK = (
    r"and|or|but|just|only|with|over|under|on|in|by|to|for|from|as|at|that|which|while|when|except"
    r"|besides|than|apart|too|very|so|much|many|overly|other|more|stop|forget|enough|like|clear(?:ly)?"
    r"|vocals?|voices?|singing|singers?|lyrics|words|copyright|royalt\w+|frills|nonsense|reverb|tempo"
    r"|intro|ending|effects|loud|fast|slow|sad|happy|quite|really|is|are|plays?|playing"
)
_WORDS = rf"(?:(?!(?:{_BREAK})\b)[\w']+ )"
_BEFORE = re.compile(rf"\b(?:(?!non\b)(?:{_DENIAL}) {_WORDS}{{0,3}}|non )$")
# "No drums, bass or guitar" denies all three, and "no drums, soft piano and strings" only one.
_ITEM = rf"{_WORDS}{{0,2}}[\w']+"
_IN_LIST = re.compile(
    rf"\b({_DENIAL}) {_WORDS}{{0,2}}{_ITEM}(?: , {_ITEM})*(?: ,)?(?: (?:or|nor|/) {_ITEM})*"
    rf" (,|and|or|nor|/) ({_WORDS}{{0,2}})$"
)
_LIST_GOES_ON = re.compile(rf"(?: , {_ITEM})*(?: ,)? (and|or|nor) ")
_AFTER = re.compile(
    r" less\b| free\b(?! (?:jazz|time|tempo|form|improv|flow|style))"
    r"| (?:(?:is|are|was|were) )?(?:absent|removed|omitted|missing|(?:left|taken) out"
    r"|not (?:present|used|included|allowed|wanted|needed)|(?:muted|off|silent)(?= [,.;)]|$))"
    r"| (?:is|are) not(?= [,.;)]|$)| : (?:no|none)(?= [,.;)]|$)"
)
_FOR_A_WHILE = re.compile(
    r"(?: \w+){0,3} (?:until|till|before|at first"
    r"|(?:in|for|at) the (?:intro|first|start|beginning|verse))"
)


def spaced(text: str) -> str:
    """In small letters with no accents or hyphens, and a space between its words and signs."""
    plain = unicodedata.normalize("NFKD", text.casefold().replace("’", "'"))
    plain = "".join(letter for letter in plain if not unicodedata.combining(letter))
    plain = re.sub(r"\s[-–—]+\s|[—\n|]", ";", re.sub(r"[&+]", " and ", plain))
    plain = re.sub(r"(?<=\w{3})(?<!fret|word)(?:less|-free)\b", " less", plain)
    return " ".join(re.findall(r"w/o\b|[^\W_]+(?:'[^\W_]+)*|[,.;:!?()/]", plain))


def is_denied(before: str, after: str) -> bool:
    """Of what stands between two parts of a `spaced` text. Each has its space beside it."""
    before, after = before[-120:], after[:120]
    if _FOR_A_WHILE.match(after):
        return False
    return bool(_BEFORE.search(before) or _AFTER.match(after)) or _is_in_denied_list(before, after)


def denial_span(before: str, words: str, after: str) -> tuple[int, int]:
    """Of `words` that are denied, with those that deny them."""
    start, end = len(before), len(before + words)
    if found := _AFTER.match(after):
        return start, end + found.end()
    denials = re.finditer(rf"\b(?:{_DENIAL}) ", before)
    return max((found.start() for found in denials), default=start), end


def _is_in_denied_list(before: str, after: str) -> bool:
    if not (found := _IN_LIST.search(before)):
        return False
    denial, joint, adjectives = found.groups()
    if joint == "," and (rest := _LIST_GOES_ON.match(after)):
        joint = rest[1]
    if joint != "and":
        return joint != ","
    # After "no", a comma more often starts a new wish than it goes on with a list.
    has_comma = "," in found[0]
    return adjectives in ("", "any ") and not (has_comma and denial == "no")
