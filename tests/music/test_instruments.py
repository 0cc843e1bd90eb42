import pytest

from melody_hf.corpus.style import load_instruments
from melody_hf.music.instruments import INSTRUMENTS, instrument_of_program, nearest_instrument
from melody_hf.music.keys import NOTE_NAMES
from melody_hf.music.plan import PARTS
from melody_hf.music.tracks import MAX_INSTRUMENTS


def test_the_table_has_every_instrument_of_the_corpus():
    assert {each.name for each in load_instruments().values()} <= set(INSTRUMENTS)
    assert len(INSTRUMENTS) <= MAX_INSTRUMENTS


def test_each_row_is_whole():
    for name, kind in INSTRUMENTS.items():
        assert 0 <= kind.low < kind.high < 128 and kind.voices > 0, name
        assert kind.parts and set(kind.parts) <= set(PARTS), name
        assert kind.like and set(kind.like) <= set(INSTRUMENTS) - {name}, name
        assert set(kind.keys) <= set(NOTE_NAMES), name


def test_every_program_but_the_sound_effects_has_an_instrument():
    assert not any(INSTRUMENTS[instrument_of_program(each)].is_kit for each in range(119))
    assert {instrument_of_program(each) for each in range(119, 128)} == {None}
    kits = [instrument_of_program(each, is_kit=True) for each in range(128)]
    assert kits.pop(56) is None
    assert all(INSTRUMENTS[name].is_kit for name in kits)
    assert [kits[0], kits[25], kits[40]] == ["drums", "drum machine", "brushed drums"]


@pytest.mark.parametrize(
    ("name", "known", "nearest"),
    [
        ("viola", ["viola", "violin"], "viola"),
        ("fiddle", ["piano", "cello", "viola"], "viola"),
        ("808 bass", ["flute", "tuba", "drums"], "tuba"),
        ("timpani", ["piano", "noise drums"], "noise drums"),
        ("flute", ["drums", "my own", "piano"], "piano"),
    ],
)
def test_the_nearest_instrument_stands_in(name, known, nearest):
    assert nearest_instrument(name, known) == nearest
