"""The order of a piece's sections, read as people write it."""

import re

from melody_hf.music.keys import plain_signs
from melody_hf.music.plan import SECTION_NAMES, Section

MOST_SECTIONS = 200
_NAME = r"(?:pre|post)[\s_-]*chorus|build[\s_-]*up|middle[\s_-]*(?:eight|8)|[^\s\d,;|>→/()×-]+"
_WORD = rf"[x×]\s?\d+|\d+[x×]|(?:{_NAME})(?:\s?\d+(?![\dx×]))?|\d+"
_REPEATED_GROUP = r"\(([^()]+)\)\s?(?:[x×]\s?([1-9]\d?)|([1-9]\d?)[x×])(?!\d)"  # (verse chorus) x2
_LETTER = r"[a-f](?:['’′]|\d)*"


def parse_form(text: str) -> list[str]:
    """The sections' names, of "intro, verse 1, pre-chorus, chorus x2" or of letters: "AABA"."""
    plain = plain_signs(text).lower()
    plain = re.sub(_REPEATED_GROUP, lambda m: f" {m[1]} " * int(m[2] or m[3]), plain)
    names: list[str] = []
    for word in re.findall(_WORD, plain):
        if names and re.fullmatch(r"[x×]\s?\d{1,3}|\d{1,3}[x×]", word):
            names += names[-1:] * (int(word.strip("x× ")) - 1)
        elif re.fullmatch(rf"(?:{_LETTER})+", word):
            names += re.findall(_LETTER, word)
        elif Section(word, 1).kind:
            names.append(word)
        else:
            raise ValueError(
                f"The form has a section {word!r}. Choose from {', '.join(SECTION_NAMES)}; add a "
                'number for a second one with its own music, as in "verse2". Or write "AABA".'
            )
    if len(names) > MOST_SECTIONS:
        raise ValueError(f"The form has {len(names)} sections. Give at most {MOST_SECTIONS}.")
    return _letters_named(names)


def _letters_named(names: list[str]) -> list[str]:
    """A is a verse, and B a chorus, or a bridge if it comes once between As. Others are bridges."""
    letters = [name for name in names if re.fullmatch(_LETTER, name)]
    order = "".join(letter[0] for letter in letters)
    if not "abcdef".startswith("".join(dict.fromkeys(order))):
        raise ValueError(f"The form {order.upper()} must bring in its letters in order, from A.")
    is_b_a_bridge = order.count("b") == 1 and "ba" in order
    kinds = {"a": "verse", "b": "bridge" if is_b_a_bridge else "chorus"}
    renamed: dict[str, str] = {}
    for letter in dict.fromkeys(letters):
        kind = kinds.get(letter[0], "bridge")
        earlier = sum(name.startswith(kind) for name in renamed.values())
        renamed[letter] = f"{kind}{earlier + 1}" if earlier else kind
    return [renamed.get(name, name) for name in names]
