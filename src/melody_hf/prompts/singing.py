"""Whether a prompt wishes for a voice, which no model has."""

import re

from melody_hf.prompts.denial import is_denied, spaced
from melody_hf.prompts.vocabulary import find_mentions

_PERSON = (
    r"(?:(?:fe)?males?|m[ae]n|wom[ae]n|girls?|boys?|lad(?:y|ies)|guys?|child(?:ren)?|kids?|monks?"
    r"|someone|somebody|people|crowd|she|he)"
)
_VOICE = (
    r"vocal(?:s|ists?|i[sz]\w+)?|vocables|vox(?! organ| amp)|voices?|sing(?:s|ers?|ing)?|sung|sang"
    r"|lyrics?|lyricist|songstress|chanteuse|diva|front(?:wo)?man|crooners?|croon(?:s|ing|ed)?"
    r"|rap(?:s|pers?|ping|ped)|rap (?:verses?|songs?|about|battle|flow|over)|freestyle rap"
    r"|emcees?|mc|a ?cap+el+a|spoken word|falsetto|yodel\w*|chant(?:s|ing|ed)?|scat(?:ting)?"
    r"|beat ?box\w*|auto ?tuned?|ad libs?|barbershop|aria|(?:with|has) (?!no )(?:\w+ )?words"
    r"|(?:mezzo|soprano|contralto|baritone|tenor|countertenor)s?(?! (?:\w+ )?"
    r"(?:sax|horn|guitar|uk[ue]|recorder|trombone|banjo|drum|clarinet|viol|range))"
    r"|belt(?:s|ing|ed)? (?:out|the|a)|spit(?:s|ting)? (?:\w+ )?(?:bars|rhymes|verses?)"
    r"|(?<!space )(?<!soap )opera|vocoder|toasting|narrated|voiced by|(?:death|with) growls"
    r"|(?:backing|doo wop) harmonies|(?:fe)?male (?:lead|fronted|duet)"
    rf"|duet (?:between|for|of) (?:an? |two )?{_PERSON}"
    r"|(?:song|verses?|chorus|ballad) (?:about|that (?:says|goes))"
    rf"|{_PERSON} (?:(?:is|are|\w+ly) )?(?:belt|hum|humm|rap|wail|scream|shout|growl|whisper|recit"
    r"|talk|speak|serenad|harmoni[sz])(?:e?s|e|ing)?"
)
# The voice is the user's to add, or is not a person's.
_ELSEWHERE = (
    r"\b(?:for|under|beneath|underneath|behind|like|as if|(?:imitat|mimick?)(?:s|ing)?|inner"
    r"|wordless|synth|(?:will|to) add) (?:(?:a|an|the|my|our|your) )?(?:(?!with|and)\w+ )?$"
    r"|\b(?:birds?|whales?|crickets?|melody|line|fugue in \w+) (?:that |is |are )?$"
)
_OTHER_SENSE = r" (?:leading|fugue|like(?! a)|songwriter|bowls?|saw|tones?|quality|birds?)\b"
_LYRICS = r"(?i)\[(?:verse|chorus)[ \d]*\](?:\W+\w+){3}"  # as other generators take them
_VOICE_OVER = r"\bvoice overs?\b(?! (?:a|an|the|some)\b)"


def asks_for_singing(text: str) -> bool:
    if re.search(_LYRICS, text):
        return True
    plain = re.sub(_VOICE_OVER, "voiceover", spaced(text))
    has_no_voice = False
    for found in re.finditer(rf"\b(?:{_VOICE})\b", plain):
        before, after = plain[: found.start()], plain[found.end() :]
        # In "no voices singing", one denial holds for both words.
        has_no_voice = is_denied(before, after) or (has_no_voice and _follows_voice(before))
        if not (has_no_voice or _is_no_wish(before, found[0], after)):
            return True
    return False


def _follows_voice(before: str) -> bool:
    return bool(re.search(rf"\b(?:{_VOICE}) (?:being |any )?$", before))


def _is_no_wish(before: str, word: str, after: str) -> bool:
    if re.search(_ELSEWHERE, before[-80:]) or re.match(_OTHER_SENSE, after):
        return True
    is_of_the_user = re.search(r"\b(?:to|can|could) $", before)
    if is_of_the_user and re.match(r"\w+ (?:over|along|on|to)\b", word + after):
        return True
    return word in ("sing", "sings", "singing", "voice") and _is_of_an_instrument(before, after)


def _is_of_an_instrument(before: str, after: str) -> bool:
    """As in "singing violin", or "a cello that sings"."""
    if re.search(rf"\b(?:{_PERSON}|choirs?) (?:\w+ )?$", before):
        return False
    earlier, later = find_mentions(before[-80:]), find_mentions(after[:80])
    follows = earlier and re.fullmatch("(?: that| which)?", earlier[-1].after)
    return bool(follows or (later and not later[0].before))
