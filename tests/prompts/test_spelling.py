import pytest

from melody_hf.pipeline.melody import prompt_encoder
from melody_hf.prompts.spelling import MOST_WORDS, collect_lexicon, respell

LEXICON = "music with accordion vibraphone clarinet waltz"


@pytest.mark.parametrize(
    ("typed", "read"),
    [
        ("Sad ACORDIAN walts, 3/4!", "Sad accordion waltz, 3/4!"),
        ("vibrafone with klarinet", "vibraphone with clarinet"),
        # One is known, the other like nothing.
        ("a witch and her musings", "a witch and her musings"),
        ("theremin, didgeridoo", "theremin, didgeridoo"),
        ("valse à l'accordéon 手风琴", "valse à l'accordéon 手风琴"),
        ("", ""),
    ],
)
def test_only_slips_are_mended(mini, typed, read):
    assert respell(typed, LEXICON, mini.tokenizer) == read


@pytest.mark.parametrize(
    "typed",
    [
        "strumming and plucking",
        "weightless looping ivories",
        "a lament for oud and lute",
        "like Hans Zimmer",
    ],
)
def test_inflections_rhymes_and_names_are_not_slips(mini, typed):
    lexicon = "strum strings looking eighties voices ambient loud flute shimmer"
    assert respell(typed, lexicon, mini.tokenizer) == typed


def test_a_slip_in_title_case_is_mended(mini):
    assert respell("Slow Clarrinet Waltz", LEXICON, mini.tokenizer) == "Slow clarinet Waltz"


def test_without_a_lexicon_nothing_changes(mini):
    assert respell("acordian", "", mini.tokenizer) == "acordian"


def test_a_flood_of_unknown_words_is_not_looked_up(mini):
    nonsense = " ".join(f"qzx{a}{b}" for a in "abcdefgh" for b in "abcdefgh").split()[:MOST_WORDS]
    assert respell(" ".join([*nonsense[1:], "acordian"]), LEXICON, mini.tokenizer).endswith(
        "accordion"
    )
    assert respell(" ".join([*nonsense, "acordian"]), LEXICON, mini.tokenizer).endswith("acordian")


def test_a_lexicon_has_what_recurs_but_not_the_captions_own_slips(mini):
    texts = ["Clarinet"] * 30 + ["clarrinet"] * 3 + ["chillhop"] * 4 + ["oboe"] * 2
    assert collect_lexicon(texts, mini.tokenizer) == "clarinet chillhop"


def test_the_shipped_model_reads_a_slip_as_the_word(mini):
    encoder = prompt_encoder(mini)
    assert encoder.text("slow acordian walts").equal(encoder.text("slow accordion waltz"))
