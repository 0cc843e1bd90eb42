import random
import re
from dataclasses import replace

import pytest

from melody_hf.corpus.captions.facts import facts_of
from melody_hf.corpus.captions.templates import write_texts
from melody_hf.corpus.composer.compose import compose_piece
from melody_hf.corpus.sources.manifest import Library
from melody_hf.corpus.style import HOME, load_styles, table
from melody_hf.music.plan import Plan, Section

WORDS = table("captions")["words"]


@pytest.fixture(scope="module")
def band():
    library = Library(fonts=("composing only asks whether there is one",))
    drawn = (compose_piece(load_styles()["metal"], library, random.Random(n)) for n in range(50))
    piece = next(piece for piece in drawn if len({track.role for track in piece.tracks}) == 4)
    return replace(piece, guest=None, groove_of=None, layers=(), left_out=(), beats=())


def at(piece, *intensities):
    sections = [Section("verse", 10, intensity=each) for each in intensities]
    return replace(piece, plan=Plan(120, "E minor", "4/4", sections, "none"))


def captions_of(piece):
    return [text for n in range(12) for text in write_texts(piece, random.Random(n))["captions"]]


def test_only_a_piece_that_stays_low_is_called_sparse_and_it_is_never_called_intense(band):
    sparse, dense, rising = at(band, 0.1, 0.2), at(band, 0.9, 0.95), at(band, 0.1, 0.9)
    for piece in (sparse, dense, rising):
        text = "\n".join(captions_of(piece))
        assert ("voice-over" in text) == ("understated" in text) == (piece is sparse)
        assert ("full-on" in text) == (piece is dense)
    assert facts_of(sparse)["energy"] == WORDS["easy"]
    assert "metal" not in write_texts(sparse, random.Random(0))["captions"][:6]


@pytest.mark.parametrize(
    ("intensities", "shapes", "turns"),
    [
        ((0.2, 0.3, 0.9), {"builds", "big_finish"}, {"lifts at 0:40"}),
        ((0.9, 0.8, 0.8, 0.3), {"winds_down"}, {"pulls back at 1:00"}),
        ((0.6, 0.65), {"steady"}, set()),
    ],
)
def test_a_pieces_shape_follows_its_intensities(band, intensities, shapes, turns):
    facts = facts_of(at(band, *intensities))
    kinds = ("builds", "big_finish", "winds_down", "steady", "break")
    assert {kind for kind in kinds if WORDS[kind][0] in facts["shape"]} == shapes
    assert {turn for turn in facts.get("turn", ()) if re.match("lifts|pulls", turn)} == turns


def test_rubato_and_a_part_alone_are_named_only_where_they_are_so(band):
    bass = [track for track in band.tracks if track.role == "bass"]
    alone = replace(band, tracks=bass, left_out=["drums", "harmony", "lead"])
    free = replace(band, beats=[beat / 2 + beat % 2 * 0.03 for beat in range(99)])
    drifting = replace(band, beats=[beat / 2 + beat % 2 * 0.003 for beat in range(99)])
    for piece in (band, alone, free, drifting):
        text = "\n".join(captions_of(piece))
        assert bool(re.search("isolated .* bass", text)) == (piece is alone)
        assert ("with rubato" in text) == (piece is free)


def test_no_table_has_a_word_that_is_held_out():
    held = table("captions")["held_out"]
    pattern = "|".join(word for kind in held if kind != "templates" for word in held[kind])
    for path in HOME.glob("*/*.toml"):
        text = path.read_text(encoding="utf-8").partition("[held_out]")[0]
        assert not re.findall(rf"\b({pattern})\b", text), path.name
