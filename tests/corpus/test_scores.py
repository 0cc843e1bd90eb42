import random

import pytest

from melody_hf.corpus.captions.templates import write_texts
from melody_hf.corpus.composer.compose import compose_piece
from melody_hf.corpus.composer.hymns import read_hymn
from melody_hf.corpus.sources.gather import gather_sources
from melody_hf.corpus.sources.manifest import Library, load_sources
from melody_hf.corpus.style import load_instruments, load_styles, table
from melody_hf.music.chords import Chord
from melody_hf.music.keys import parse_key
from melody_hf.music.plan import Plan, Section, chords_in_beats
from melody_hf.music.score import Score, Staff

HYMN = """X: 1
C: Nägeli
M: 3/4 % time signature
L: 1/4
K: F
[V: S1V1] [Q:1/4=100] C | A2 (=B/B/) | B3- | B2 !fermata!G | F2 |]
w: words are pas- sed o- ver
[V: S1V2] C | F2 F | [D3F3] | E2 E | C2 |]
[V: S2V1] A, | C2 D | F,3 | G,3/2 z/ B, | A,2 |]
[V: S2V2] F, | F,2 G,, | B,,3 | C,2 C, | F,,2 |]
"""


def library_with(tmp_path, source, name, write):
    (tmp_path / "copy" / name).parent.mkdir(parents=True)
    write(tmp_path / "copy" / name)
    assert not gather_sources(tmp_path / "sources", [source], {source: tmp_path / "copy"})
    return Library(tmp_path / "sources", ("composing only asks whether there is a soundfont",))


def hymn_of(tmp_path, text):
    (tmp_path / "a.abc").write_text(text, encoding="latin-1")
    return read_hymn(tmp_path / "a.abc")


def test_a_hymn_is_read_with_its_pickup_accidentals_ties_and_chords(tmp_path):
    hymn = hymn_of(tmp_path, HYMN)
    assert hymn[:3] == ((3, 4), 100, 4)
    assert [note[:3] for note in hymn.voices[0]] == [
        *[(-1, 1, 60), (0, 2, 69), (2, 0.5, 71), (2.5, 0.5, 71)],
        *[(3, 5, 70), (8, 1, 67), (9, 2, 65)],
    ]
    assert [note.pitch for note in hymn.voices[1] if note.start == 3] == [62, 65]


@pytest.mark.parametrize(
    ("old", "new"),
    [("F2 |]", "F2 :|"), ("(=B/B/)", "(3B/B/B/"), ("F,3", "F,2"), ("M: 3/4", "M: none")],
)
def test_a_hymn_that_would_be_misread_is_passed_over(tmp_path, old, new):
    assert hymn_of(tmp_path, HYMN.replace(old, new)) is None


def test_a_hymn_is_played_in_verses_by_four_voices(tmp_path):
    library = library_with(
        tmp_path, "hymns", "Mine/a.abc", lambda path: path.write_text(HYMN, encoding="latin-1")
    )
    piece = compose_piece(load_styles()["hymn"], library, random.Random(0))
    plan = piece.plan
    assert (piece.sources, plan.time_signature, plan.ending) == (["hymns"], "3/4", "final")
    assert [track.role for track in piece.tracks] == ["lead", "harmony", "harmony", "bass"]
    assert [section.name for section in plan.sections] == ["verse"] * 3
    assert plan.sections[0].melody == plan.sections[1].melody
    chords = [chord for _, _, chord in chords_in_beats(plan) if isinstance(chord, Chord)]
    assert chords[0] == chords[-1] == Chord(parse_key(plan.key).tonic)


def test_hymns_under_other_terms_are_not_gathered():
    assert load_sources()["hymns"].admits("Amazing_Grace/a.abc")
    assert not load_sources()["hymns"].admits("His_Gifts/a.abc")


def test_a_bands_file_keeps_its_players_and_says_when_each_joins(tmp_path):
    roots = [(0, 5, 7, 0)[bar % 4] for bar in range(16)]
    chords = [(2 * bar, 2, 60 + roots[bar] + step, 80) for bar in range(16) for step in (0, 4, 7)]
    bass = [(beat / 2, 0.5, 36 + roots[beat // 4], 90) for beat in range(64)]
    drums = [(beat / 2, 0.1, (35, 40, 81)[beat % 3], 100) for beat in range(32, 64)]
    staves = [
        Staff("organ", "harmony", chords),
        Staff("slap bass", "bass", bass),
        Staff("drums", "drums", drums),
        Staff("flute", "lead", [(0, 1, 72, 80)]),
    ]
    score = Score(staves, Plan(120, "C major", "4/4", [Section(None, 16)]))
    library = library_with(tmp_path, "freedoom", "a.mid", score.save)
    piece = compose_piece(load_styles()["game-music"], library, random.Random(1))
    first, second = piece.plan.sections
    assert piece.sources == ["freedoom"] and first.intensity < second.intensity
    assert first.parts == {"harmony": ("organ",), "bass": ("slap bass",)}
    assert second.parts == first.parts | {"drums": ("drums",)}
    played = {staff.instrument: staff.notes for staff in piece.score.staves}
    assert len(played["slap bass"]) == 64 and {note.pitch for note in played["drums"]} == {36, 38}
    assert "flute" not in " ".join(write_texts(piece, random.Random(0))["captions"])


def test_a_file_with_no_music_gives_way_to_a_composed_piece(tmp_path):
    library = library_with(tmp_path, "freedoom", "a.mid", lambda p: p.write_bytes(b"MThd"))
    piece = compose_piece(load_styles()["game-music"], library, random.Random(1))
    assert "freedoom" not in piece.sources and piece.score.staves


def test_the_table_of_scores_names_only_sources_and_players_that_exist():
    for casting in table("scores").values():
        assert set(casting["sources"]) <= set(load_sources())
        assert {name for band in casting.get("bands", ()) for name in band} <= {*load_instruments()}
