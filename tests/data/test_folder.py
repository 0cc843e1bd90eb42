import pytest

from melody_hf.data.folder import folder_source, list_files


def captions(folder):
    return {
        found.name: found.labels.captions
        for found in folder_source(folder, list_files(folder)).recordings
    }


def test_audio_is_found_by_content_and_once(music, record):
    for name in ("a.WAV", "no extension", "sub/b.dat", "sub/._b.wav", ".trash/c.wav"):
        record(name, kind="WAV")
    (music / "notes.txt").write_text("UTF-16's mark looks like MPEG's", "utf-16")
    (music / "sub" / "loop").symlink_to(music)
    assert list(captions(music)) == ["a.WAV", "no extension", "sub/b.dat"]


def test_rows_find_their_files_however_typed(music, record):
    for name in ("a.wav", "sub/B.flac", "sub/c.wav", "sub/d.wav", "e\u0301.wav", "train/a.wav"):
        record(name)
    rows = [
        "./a.wav,1",
        "a.wav,2",
        "SUB\\b.FLAC,3",
        "c,4",
        "C:\\Music\\sub\\d.wav,5",
        "\u00e9.wav,6",
    ]
    (music / "Metadata.CSV").write_text("\n".join(["file_name,caption", *rows]), "utf-8")
    (music / "train" / "metadata.jsonl").write_text('{"file_name": "a.wav", "prompt": "7"}')
    (music / "sub" / "c.TXT").write_text("8")
    assert captions(music) == {
        "a.wav": ("1", "2"),
        "sub/B.flac": ("3",),
        "sub/c.wav": ("4", "8"),
        "sub/d.wav": ("5",),
        "e\u0301.wav": ("6",),
        "train/a.wav": ("7",),
    }


def test_a_row_that_fits_two_files_is_refused(music, record):
    record("x/a.wav")
    record("y/a.wav")
    (music / "metadata.csv").write_text("file_name,caption\na.wav,calm")
    with pytest.raises(ValueError, match="could be any of"):
        captions(music)
