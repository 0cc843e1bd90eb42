import json
import subprocess
import sys
from dataclasses import replace

import pytest
import soundfile

from melody_hf.cli import main
from melody_hf.corpus import load_styles, soundfont, write_corpus

PIECE = 20 / 3600
STYLES = "chiptune,maracas"


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def rows(folder):
    return [json.loads(line) for line in (folder / "metadata.jsonl").read_text().splitlines()]


@pytest.fixture(scope="module")
def corpus(tmp_path_factory):
    return write_corpus(tmp_path_factory.mktemp("corpus"), 4 * PIECE, styles=STYLES)


def test_the_folder_is_an_audio_folder(corpus):
    assert [row["file_name"] for row in rows(corpus)] == sorted(
        path.name for path in corpus.glob("*.flac")
    )
    assert sorted(row["style"] for row in rows(corpus)) == [
        "chiptune",
        "chiptune",
        "maracas",
        "maracas",
    ]
    for row in rows(corpus):
        assert set(row) == {
            "file_name",
            "captions",
            "tags",
            "style",
            "bpm",
            "beats_per_bar",
            "first_beat",
            "key",
        }
        assert (row["key"] is None) == (row["style"] == "maracas")
        info = soundfile.info(corpus / row["file_name"])
        assert (info.samplerate, info.channels, info.subtype, info.duration) == (
            24_000,
            1,
            "PCM_16",
            20,
        )


def test_workers_do_not_change_the_result(corpus, tmp_path):
    assert contents(write_corpus(tmp_path, 4 * PIECE, workers=2, styles=STYLES)) == contents(corpus)


def test_another_seed_gives_other_music(corpus, tmp_path):
    write_corpus(tmp_path, PIECE, seed=1, styles=STYLES)
    name = rows(tmp_path)[0]["file_name"]
    assert contents(tmp_path)[name] != contents(corpus)[name]


def test_a_rerun_keeps_finished_pieces_and_adds_the_rest(corpus, tmp_path):
    write_corpus(tmp_path, 2 * PIECE, styles=STYLES)
    kept, lost = sorted(tmp_path.glob("*.flac"))
    written = kept.stat().st_mtime_ns
    lost.rename(tmp_path / ".0123.partial.flac")
    (tmp_path / "metadata.jsonl").unlink()
    assert contents(write_corpus(tmp_path, 4 * PIECE, styles=STYLES)) == contents(corpus)
    assert kept.stat().st_mtime_ns == written
    assert contents(write_corpus(tmp_path, PIECE, styles=STYLES)) == contents(corpus)


def test_two_corpora_are_never_mixed(corpus):
    before = contents(corpus)
    with pytest.raises(ValueError, match="another seed"):
        write_corpus(corpus, PIECE, seed=1, styles=STYLES)
    assert contents(corpus) == before


def test_other_files_are_left_alone(tmp_path):
    (tmp_path / "metadata.jsonl").write_text("mine")
    with pytest.raises(FileExistsError, match="not a corpus"):
        write_corpus(tmp_path, PIECE, styles=STYLES)
    with pytest.raises(NotADirectoryError, match="is a file"):
        write_corpus(tmp_path / "metadata.jsonl", PIECE, styles=STYLES)
    assert contents(tmp_path) == {"metadata.jsonl": b"mine"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--hours", "0"], "hours must be"),
        (["--hours", "nan"], "hours must be"),
        (["--hours", "inf"], "hours must be"),
        (["--workers", "0"], "workers must be"),
        (["--styles", "jazz,polkacore"], "no style 'polkacore'. Choose from"),
        (["--soundfont", "absent.sf2"], "no soundfont at absent.sf2"),
        (["--soundfont", __file__], "is not a soundfont"),
    ],
)
def test_bad_arguments_fail_before_anything_is_written(arguments, message, tmp_path, capsys):
    assert main(["corpus", "-o", str(tmp_path / "out"), *arguments]) == 1
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_missing_soundfonts_name_the_packages(tmp_path, monkeypatch):
    monkeypatch.setattr(soundfont, "DEFAULT_SOUNDFONTS", (tmp_path / "absent.sf2",))
    with pytest.raises(FileNotFoundError, match="fluid-soundfont-gm"):
        write_corpus(tmp_path, PIECE)


def test_missing_fluidsynth_names_the_package(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "fluidsynth", None)
    (tmp_path / "font.sf2").write_bytes(b"RIFF\0\0\0\0sfbk")
    with pytest.raises(OSError, match=r"FluidSynth is missing.*libfluidsynth3"):
        write_corpus(tmp_path / "out", PIECE, soundfonts=[tmp_path / "font.sf2"])


def test_a_corpus_without_soundfonts_has_no_guests(tmp_path, monkeypatch):
    monkeypatch.setattr(
        "melody_hf.corpus.folder.select_styles",
        lambda _: [replace(load_styles()["trap"], guests=1)],
    )
    (row,) = rows(write_corpus(tmp_path, PIECE))
    monkeypatch.setattr(
        "melody_hf.corpus.folder.select_styles",
        lambda _: [replace(load_styles()["trap"], guests=0)],
    )
    assert rows(write_corpus(tmp_path / "plain", PIECE)) == [row]


def test_synthesized_styles_need_neither_fluidsynth_nor_torch(tmp_path):
    script = "import sys; sys.modules.update(fluidsynth=None); from melody_hf.cli import main; "
    script += "sys.exit(main(sys.argv[1:]) or 'torch' in sys.modules)"
    arguments = ["corpus", "-o", str(tmp_path), "--hours", "0.01", "--styles", "synthesized"]
    subprocess.run([sys.executable, "-c", script, *arguments], check=True)
    assert len(rows(tmp_path)) == 2
