import pytest

from melody_hf.data.labels import Labels
from melody_hf.data.sheets import read_captions, read_sheet

CLEAN = 'file_name,caption,tags,bpm\nlive/é.wav,"Café waltz, slow",jazz|piano,92.5\nb.wav,007,,\n'
EXPECTED = [
    ("live/é.wav", Labels(("Café waltz, slow",), ("jazz", "piano"), 92.5)),
    ("b.wav", Labels(("007",))),
]
SEMICOLONS = "File Name; Description ;Genre;Tempo (BPM)\nlive\\é.wav;Café waltz, slow;jazz, piano;92,5\nb.wav;007;;N/A"
JSON_LINES = (
    '{"file_name": "live/é.wav", "captions": ["Café waltz, slow"], "tags": ["jazz", "piano"], "bpm": 92.5, "x": 1}\n\n'
    '{"file_name": "b.wav", "text": "007", "bpm": null}'
)


def sheet(tmp_path, text, encoding="utf-8", name="metadata.csv"):
    (tmp_path / name).write_bytes(text.encode(encoding))
    return tmp_path / name


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]
)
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


def test_a_named_code_page(tmp_path):
    assert read_sheet(sheet(tmp_path, "file,text\na,вальс", "cp1251"), "cp1251") == [
        ("a", Labels(("вальс",)))
    ]


def test_a_stray_byte_does_not_turn_utf8_into_cp1252(tmp_path):
    (tmp_path / "a.txt").write_bytes("Café crème\n".encode() + b"\x92")
    with pytest.raises(ValueError, match="line 2"):
        read_captions(tmp_path / "a.txt")


def test_unquoted_commas_in_the_only_text_column(tmp_path):
    assert read_sheet(sheet(tmp_path, "file,text\na,calm, slow piano")) == [
        ("a", Labels(("calm, slow piano",)))
    ]


def test_words_for_a_tempo_and_a_time_signature(tmp_path):
    rows = read_sheet(sheet(tmp_path, "file,tempo,time signature\na,slow,3/4"))
    assert rows == [("a", Labels(tags=("slow",), beats_per_bar=3))]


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
