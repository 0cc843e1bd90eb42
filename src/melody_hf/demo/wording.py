"""The library's errors and notices in the page's words: a visitor sees no Python."""

import re

from melody_hf.demo.orders import LABELS, label_of
from melody_hf.options import OPTIONS

ADVICE = {
    r'with ending = "none"\. Make one with plan\(.*': 'with ending = "none".',
    r"Edit the score, or give its MIDI as plan=.*": "Leave that out.",
    r'Give ending="fade"': "Choose a fade",
    r"Name its players, as in band=.*": "Tick some parts, or name instruments in the prompt.",
    r"`extend`": "Extend",
    r",? (?:load it|Load the model) with dtype=.*": "",
    r" To keep the take's other notes, edit its score instead\.": "",
    r"(?<=\d)\.0(?=\.$)": "",
}
WORDS = {name: label_of(name)[len("The ") :] for name in {*OPTIONS, *LABELS} if "_" in name}
WORDS |= {"audio_duration": "length", "reference_audio": "reference clip"}
_QUOTED_OR_NAME = re.compile(r"""(?<!\w)(['"]).*?\1(?!\w)|\b\w+_\w+\b""")


def in_page_words(message: str) -> str:
    """What the visitor typed is quoted, and stays. So do the names in a plan's text."""
    for pattern, plain in ADVICE.items():
        message = re.sub(pattern, plain, message)
    if re.search(r"^Section \d| has no field ", message):
        return message

    def worded(found: re.Match[str]) -> str:
        if found[0] not in WORDS:
            return found[0]
        return WORDS[found[0]] if found.start() else f"The {WORDS[found[0]]}"

    return _QUOTED_OR_NAME.sub(worded, message)
