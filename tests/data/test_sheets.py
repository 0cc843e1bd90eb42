import csv
import random

import pytest

from melody_hf.data.labels import Labels
from melody_hf.data.sheets import read_captions, read_sheet
from melody_hf.tables import read_text

CLEAN = 'file_name,caption,tags,bpm\nlive/é.wav,"Café waltz, slow",jazz|piano,92.5\nb.wav,007,,\n'
EXPECTED = [
    ("live/é.wav", Labels(("Café waltz, slow",), ("jazz", "piano"), 92.5)),
    ("b.wav", Labels(("007",))),
]
SEMICOLONS = (
    "File Name; Description ;Genre;Tempo (BPM)\n"
    "live\\é.wav;Café waltz, slow;jazz, piano;92,5\nb.wav;007;;N/A"
)
JSON_LINES = (
    '{"file_name": "live/é.wav", "captions": ["Café waltz, slow"], '
    '"tags": ["jazz", "piano"], "bpm": 92.5, "x": 1}\n\n'
    '{"file_name": "b.wav", "text": "007", "bpm": null}'
)


def sheet(tmp_path, text, encoding="utf-8", name="metadata.csv"):
    (tmp_path / name).write_bytes(text.encode(encoding))
    return tmp_path / name


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
def test_encodings(tmp_path, encoding, caplog):
    assert read_sheet(sheet(tmp_path, CLEAN, encoding)) == EXPECTED
    assert read_sheet(sheet(tmp_path, JSON_LINES, encoding, "metadata.jsonl")) == EXPECTED
    assert read_captions(sheet(tmp_path, " Café \r\n\r\nTwo", encoding, "a.txt")).captions == (
        "Café",
        "Two",
    )
    assert ("cp1252" in caplog.text) == (encoding == "cp1252")


@pytest.mark.parametrize(
    "text",
    [
        SEMICOLONS,
        f"sep=;\n{SEMICOLONS}",
        SEMICOLONS.replace(";", "\t"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", ",,\r\n,,,\r\n"),
        CLEAN.replace("jazz|piano", "\"['jazz', 'piano']\""),
        f"My music, 2026,,\n\n{CLEAN}file_name,caption,tags,bpm\n",
    ],
)
def test_sheets_as_people_save_them(tmp_path, text):
    assert read_sheet(sheet(tmp_path, text)) == EXPECTED


@pytest.mark.parametrize(
    ("encoding", "text"),
    [
        ("Windows-1251", "вальс"),
        ("koi8-u", "пісня"),
        ("shift-jis", "静かな曲"),
        ("GBK", "钢琴曲"),
        ("cp874", "เพลง"),
        ("latin-1", "Café"),
        ("iso-8859-2", "Dvořák"),
        ("mac-roman", "très doux"),
    ],
)
def test_a_named_code_page_holds_for_the_files_that_are_not_unicode(tmp_path, encoding, text):
    for saved_as in (encoding, "utf-8", "utf-16"):
        assert read_captions(sheet(tmp_path, text, saved_as, "a.txt"), encoding).captions == (text,)


def test_short_texts_with_any_signs_are_never_misread(tmp_path):
    rng = random.Random(0)
    western = "calm piano Café naïve Größe año “warm” – … it’s smørrebrød © €5 ½ 90° ® • ×"
    others = "B♭ F♯m 🎹 вальс 静かな曲 琴 ♩=120 → موسيقى ★"
    for encoding in ["cp1252", "utf-8", "utf-8-sig", "utf-16"] * 100:
        words = (western if encoding == "cp1252" else f"{western} {others}").split()
        text = " ".join(rng.sample(words, rng.randrange(5)))
        assert read_text(sheet(tmp_path, text, encoding), None) == text


def test_damaged_utf8_is_refused_or_shown(tmp_path, caplog):
    (tmp_path / "a.txt").write_bytes("Café crème\n".encode() + b"\x81")
    with pytest.raises(ValueError, match=r"Cannot decode .*a\.txt"):
        read_captions(tmp_path / "a.txt")
    (tmp_path / "a.txt").write_bytes("Café crème\n".encode() + b"\x92")
    read_captions(tmp_path / "a.txt")
    assert "If 'CafÃ©' is wrong" in caplog.text


def test_unquoted_commas_in_the_only_text_column(tmp_path):
    assert read_sheet(sheet(tmp_path, "file,text\na,calm, slow piano")) == [
        ("a", Labels(("calm, slow piano",)))
    ]


def test_words_for_a_tempo_and_a_time_signature(tmp_path):
    rows = read_sheet(sheet(tmp_path, "file,tempo,time signature\na,slow,3/4"))
    assert rows == [("a", Labels(tags=("slow",), beats_per_bar=3, time_signature="3/4"))]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a.wav,calm piano", "no header row"),
        ("file_name,caption", "names no audio"),
        ("Title\nfile_name,bpm\n\na.wav,12000", "line 4: bpm is '12000'"),
        ('file_name,caption\na.wav,"calm\nb.wav,loud', "line 2: a quotation mark"),
        ("file_name,caption,tags\na.wav,calm, slow,jazz", "line 2 has 4 cells for 3"),
        ("PK\x03\x04", "workbook"),
    ],
)
def test_what_cannot_be_told_is_refused(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        read_sheet(sheet(tmp_path, text))


@pytest.mark.parametrize("header", ["file_name,captoin", "filenmae,caption"])
def test_a_misspelt_column_that_is_needed_is_named(tmp_path, header):
    with pytest.raises(ValueError, match=r"'(captoin|filenmae)' \(did you mean"):
        read_sheet(sheet(tmp_path, f"{header}\na.wav,calm"))


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("file_name,captoin,bpm\na,calm,90", "'captoin' (did you mean 'caption'?)"),
        ("file_name,Beschreibung,bpm\na,ruhig,90", "'Beschreibung'"),
        ("file_name,caption,tempi,artist\na,calm,90,me", "'tempi' (did you mean 'tempo'?)."),
        ("file_name,caption,artist\na,calm,me", None),
    ],
)
def test_columns_that_are_dropped_are_named_if_they_may_matter(tmp_path, caplog, text, named):
    assert len(read_sheet(sheet(tmp_path, text))) == 1
    assert named in caplog.text if named else not caplog.text


@pytest.mark.parametrize(
    ("column", "cell"),
    [
        ("first_beat (ms)", "250"),
        ("First beat [ms]", "250.0"),
        ("downbeat_ms", "250"),
        ("first_beat", "250 ms"),
        ("first_beat (ms)", "0.25 s"),
        ("first_beat (seconds)", "0.25"),
        ("first_beat", "0:00.25"),
        ("first_beat", "00:00:00.25"),
    ],
)
def test_a_downbeat_is_read_in_its_unit(tmp_path, column, cell):
    assert read_sheet(sheet(tmp_path, f"file,{column}\na,{cell}")) == [
        ("a", Labels(first_beat=0.25))
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [("first_beat (samples)\na,11025", "'samples'"), ('first_beat (ms)\na,"1,250"', "thousands")],
)
def test_a_downbeat_in_a_doubtful_unit_is_refused(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        read_sheet(sheet(tmp_path, f"file,{text}"))


def test_a_row_of_totals_is_passed_over_but_a_track_named_total_is_not(tmp_path, caplog):
    text = "```csv\nfile_name,caption,bpm\nTotal,loud,90\nTotal,,1250\n```"
    assert read_sheet(sheet(tmp_path, text)) == [("Total", Labels(("loud",), bpm=90))]
    assert "line 4 looks like a row of totals" in caplog.text


@pytest.mark.parametrize(
    ("signature", "beats"),
    [("6/8", 2), ("9/8", 3), ("12 / 8", 4), ("3/8", 3), ("6/4", 6), ("6", 6)],
)
def test_compound_metres_count_dotted_quarters(tmp_path, signature, beats):
    ((_, labels),) = read_sheet(sheet(tmp_path, f"file,bpm,time signature\na,70,{signature}"))
    assert (labels.beats_per_bar, labels.bpm) == (beats, 70)


def test_seeded_sheets_survive_any_delimiter_unit_and_decimal_mark(tmp_path):
    rng = random.Random(0)
    for _ in range(200):
        delimiter, (unit, scale) = (
            rng.choice(";\t|"),
            rng.choice([("", 1), (" (s)", 1), (" (ms)", 1000)]),
        )
        bpm, downbeat = rng.randrange(400, 3000) / 10, rng.randrange(4000) / 1000
        caption = "".join(rng.choices('ab "é,;|', k=8)).strip() + "x"
        cells = [f"{number:g}".replace(".", rng.choice(".,")) for number in (bpm, downbeat * scale)]
        with (tmp_path / "metadata.csv").open("w", newline="", encoding="utf-8") as file:
            rows = [["file_name", "caption", "bpm", f"first_beat{unit}"], ["a", caption, *cells]]
            csv.writer(file, delimiter=delimiter).writerows(rows)
        ((_, labels),) = read_sheet(tmp_path / "metadata.csv")
        assert labels.captions == (" ".join(caption.split()),)
        assert (labels.bpm, labels.first_beat) == pytest.approx((bpm, downbeat))
