"""Saying when a prompt asks for what the models cannot give."""

import re
import unicodedata
from collections.abc import Callable

from melody_hf.notices import warn
from melody_hf.prompts.singing import asks_for_singing

# Common in prompts of other languages that use our alphabet, and no English words.
_FOREIGN = re.compile(
    r"\b(?:m[uú]sica|musique|musik|muziek|muzyka|müzik|canci[oó]n|chanson|canzone|trauriges?r?"
    r"|triste|alegre|ruhiges?r?|tranquil[ao]|douce|guitarra|guitare|chitarra|gitarre|klavier\w+"
    r"|avec|une?|una|uma|eine?|und|mit|ohne|sans|para|con|pour|für|et|y|de|del|du|le|les|el|la)\b",
    re.IGNORECASE,
)


def warn_of_limits(text: str, pieces_of: Callable[[str], list[str]]) -> bool:
    """Returns whether the text is in English. `pieces_of` is the tokenizer's `tokenize`."""
    if asks_for_singing(text):
        warn("The prompt asks for singing or a voice, but these models play only instruments.")
    if _is_foreign(text, pieces_of):
        warn(
            f"The prompt {text!r:.80} does not seem to be in English, which is all that these "
            "models read. Translate it."
        )
        return False
    return True


def _is_foreign(text: str, pieces_of: Callable[[str], list[str]]) -> bool:
    letters = [each for each in text if each.isalpha()]
    if sum("LATIN" not in unicodedata.name(each, "") for each in letters) > 0.3 * len(letters):
        return True
    words = re.findall(r"[^\W\d_]+", text)
    marked = [word for word in words if _FOREIGN.fullmatch(word)]
    broken = [word for word in words if word not in marked and len(pieces_of(word)) > 1]
    is_telling = any(len(word) > 3 for word in marked) or len(marked) + len(broken) > 3
    return bool(marked) and is_telling and len(marked) + len(broken) >= 0.5 * len(words)
