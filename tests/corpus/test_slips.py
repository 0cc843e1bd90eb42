import random
from difflib import SequenceMatcher

from melody_hf.corpus import load_styles
from melody_hf.corpus.captions.slips import misspell, misspelt_copies


def test_a_misspelt_name_keeps_its_words_and_stays_near():
    names = [name for style in load_styles().values() for name in style.names]
    pairs = [(name, misspell(name, random.Random(seed))) for seed, name in enumerate(names * 3)]
    assert all(len(name.split()) == len(slip.split()) for name, slip in pairs)
    assert sum(name != slip for name, slip in pairs) > 0.8 * len(pairs)
    assert sum(SequenceMatcher(None, *pair).ratio() > 0.6 for pair in pairs) > 0.95 * len(pairs)


def test_slips_of_the_ear_are_among_them():
    slips = {misspell("saxophone", random.Random(seed)) for seed in range(300)}
    assert {"saxofone", "saksophone", "saxophon"} <= slips


def test_short_words_and_numbers_are_left_alone():
    assert misspell("no sax in 3/4, 120 BPM", random.Random(0)) == "no sax in 3/4, 120 BPM"


def test_copies_are_of_the_short_texts_or_else_the_shortest():
    long, longer = "one two six ten saxophones", "one two six ten saxophones and a harp"
    copies = misspelt_copies([long, "Saxophone", longer], 20, random.Random(0))
    assert len(copies) == 20 and len(set(copies)) > 10
    assert all(len(copy.split()) == 1 for copy in copies)
    copies = misspelt_copies([longer, long], 9, random.Random(0))
    assert all(len(copy.split()) == 5 for copy in copies)
