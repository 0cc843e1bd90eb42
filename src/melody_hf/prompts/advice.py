"""Saying when a prompt asks for what the models cannot give."""

import re
import unicodedata
from collections.abc import Callable

from melody_hf.notices import warn
from melody_hf.prompts.singing import asks_for_singing

# Common in prompts of other languages that use our alphabet, and no English words.
_FOREIGN = re.compile(
    r"\b(?:m[uú]sica|musique|\w*(?:musik|muziek|musiikki)|muzyka|müzik|hudba|canci[oó]n|chanson"
    r"|canzone|trauriges?r?|fr[oö]e?hliches?r?|triste|alegre|ruhiges?r?|tranquil[ao]|douce"
    r"|guitarra|guitare|chitarra|gitarre|klavier\w+"
    r"|avec|une?|una|uma|eine?|und|mit|ohne|sans|para|con|pour|für|et|y|de|del|du|le|les|el|la)\b",
    re.IGNORECASE,
)


def warn_of_limits(text: str, pieces_of: Callable[[str], list[str]]) -> bool:
    """Returns whether the text is in English. `pieces_of` is the tokenizer's `tokenize`."""
    if asks_for_singing(text):
        warn("The prompt asks for singing or a voice, but these models play only instruments.")
    if not any(each.isalnum() for each in text):
        warn(
            f"The prompt {text!r:.80} has no words, and these models read only English. Name a "
            "style, an instrument or a mood."
        )
        return False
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
    # A name such as Dvořák has a capital, and a borrowed word stands among English ones.
    has_accent = any(word.islower() and not word.isascii() for word in broken)
    if has_accent and 1 < len(words) == len(marked) + len(broken):
        return True
    is_telling = any(len(word) > 3 for word in marked) or len(marked) + len(broken) > 3
    return bool(marked) and is_telling and len(marked) + len(broken) >= 0.5 * len(words)
