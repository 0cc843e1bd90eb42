import pytest

from melody_hf.corpus.composer.songs import load_songs
from melody_hf.corpus.sources.gather import gather_sources
from melody_hf.corpus.sources.manifest import Library
from melody_hf.music.chords import format_chords

BILLBOARD = """# title: Mine
# metre: 3/4
# tonic: D

0.0\tsilence
1.0\tA, intro, | D:min | A:7(b9)/3 | x2, (guitar
7.0\tB, pre-chorus, | G:min7 . C:sus4(b7) |
8.5\t| F:maj6(9) | E:hdim7 |, guitar)
11.5\tC, bridge, | D:min | (2/4) A:maj |
# tonic: E
14.0\tB', chorus b, | E:min | B:1 |
17.0\tfadeout, | E:min | N |
20.0\tend
"""
LOOPS = """raise SystemExit
prog_maj = [
    "I V vi IVdom7 =Hopeful",
    "I I7 =Relaxed",
]
prog_modal = [
    "im bIIM vdim ivm6 =Dark",
    "ivm I =Cadence",
]
"""


def songs_in(tmp_path, source, name, text):
    (tmp_path / "copy" / name).parent.mkdir(parents=True)
    (tmp_path / "copy" / name).write_text(text, encoding="utf-8")
    assert not gather_sources(tmp_path / "sources", [source], {source: tmp_path / "copy"})
    return load_songs(Library(tmp_path / "sources"), source)


def written(song):
    return [(name, format_chords(bars)) for name, bars in song.sections]


def test_a_billboard_song_keeps_its_form_and_follows_its_tonic(tmp_path):
    [song] = songs_in(tmp_path, "billboard", "0001/salami_chords.txt", BILLBOARD)
    assert (song.mode, song.time_signature, song.bpm) == ("minor", "3/4", 120)
    assert written(song) == [
        ("intro", "Cm | G7b9 | Cm | G7b9"),
        ("build", "Fm7 Fm7 Bb7sus4 | Eb69 | Dm7b5"),
        ("chorus", "Cm | G5"),
    ]


def test_a_brazilian_song_is_cut_where_its_key_changes(tmp_path):
    rows = [(2, "*M7", 2, 1), (4, "*Ø", 2, 3), (9, "*4.7.9", 2, 3.5), (2, "*6.9", 2, 4)]
    rows += [(9, "*(#5)7", 2, 8), (5, "*", 5, 9)]
    text = "corpus_id,composition_id,mode,root,chord_symbol,key,position\n"
    text += "".join(f"A,1,major,{','.join(map(str, row))}\n" for row in rows)
    [song] = songs_in(tmp_path, "mpb", "harmony.csv", text)
    assert written(song) == [(None, "Cmaj7 | Cmaj7 | Dm7b5 G9sus4 | C69 | C69 | C69 | C69 | G7#5")]


def test_loops_are_read_as_text_and_only_where_their_numerals_are_ours(tmp_path):
    songs = songs_in(tmp_path, "progressions", "chords.py", LOOPS)
    assert [(song.mode, written(song)[0][1]) for song in songs] == [
        ("major", "C | G | Am | F7"),
        ("minor", "Cm | Db | Gdim | Fm6"),
    ]


@pytest.mark.parametrize("source", ["billboard", "mpb", "progressions"])
def test_a_source_that_was_not_gathered_has_no_songs(source):
    assert load_songs(Library(), source) == ()
