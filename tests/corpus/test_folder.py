import json
import logging
import subprocess
import sys

import numpy as np
import pytest
import soundfile

from melody_hf import Plan
from melody_hf.cli import main
from melody_hf.corpus import gather_sources, load_styles, write_corpus
from melody_hf.corpus.sources import manifest
from melody_hf.corpus.sources.manifest import CorpusSource, Library, load_sources
from melody_hf.data import PreparedDataset, prepare
from melody_hf.music.score import Score

SMALL = {"styles": "techno,trap", "stereo": 0.3, "progress": False}
PIECE = 1e-4  # hours


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.glob("[!.]*")}


def rows(folder):
    return [json.loads(line) for line in (folder / "metadata.jsonl").read_text().splitlines()]


@pytest.mark.slow
def test_a_resumed_corpus_equals_an_unbroken_one_and_prepares_with_its_plans(tmp_path, caplog):
    whole = write_corpus(tmp_path / "a", 0.06, **SMALL)
    resumed = write_corpus(tmp_path / "b", 0.02, **SMALL)
    (resumed / rows(resumed)[0]["file_name"]).unlink()
    write_corpus(resumed, 0.06, workers=2, **SMALL)
    assert contents(resumed) == contents(whole)
    assert 216 <= sum(row["seconds"] for row in rows(whole)) < 216 + 180
    with pytest.raises(ValueError, match="another seed"):
        write_corpus(whole, 0.06, seed=1, **SMALL)

    caplog.clear()
    prepare(whole, tmp_path / "data", stereo=True)
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]
    data = PreparedDataset(tmp_path / "data")
    assert data.plan(0) == Plan.load(min(whole.glob("*.plan.toml")))
    for clip in range(len(data)):
        assert (data.stereo(clip) is not None) == data.recording(clip).endswith(".flac")


@pytest.fixture
def upstream(tmp_path, monkeypatch):
    """A source in a local git repository, whose pinned commit is not its newest."""
    home = tmp_path / "upstream"
    (home / "music").mkdir(parents=True)

    def git(*arguments):
        identity = ["-c", "user.name=a", "-c", "user.email=a@example.com"]
        return subprocess.check_output(
            ["git", "-C", home, *identity, *arguments], text=True
        ).strip()

    for name in ("Rainy Day.ogg", "share-alike.ogg"):
        soundfile.write(
            home / "music" / name, np.random.default_rng(0).normal(0, 0.1, (48_000, 2)), 24_000
        )
    for command in (["init", "-q"], ["add", "."], ["commit", "-qm", "one"]):
        git(*command)
    source = CorpusSource(
        "songs",
        "recordings",
        "Songs",
        "A. Composer",
        "CC-BY-4.0",
        git("rev-parse", "HEAD"),
        ["Rainy*"],
        git=str(home),
        root="music",
        tags=["piano"],
    )
    (home / "music/Rainy Night.ogg").write_bytes(b"later")
    git("add", ".")
    git("commit", "-qm", "two")
    for name in list(load_sources()):
        monkeypatch.delitem(load_sources(), name)
    monkeypatch.setitem(load_sources(), "songs", source)
    monkeypatch.setattr(
        Library,
        "files",
        lambda self, name, files=Library.files: files(self, name) if name == "songs" else (),
    )
    yield home
    load_sources.cache_clear()
    manifest.forget_gathered_files()


@pytest.mark.parametrize("how", ["fetched", "from a clone"])
def test_only_admitted_files_of_the_pinned_commit_are_gathered(upstream, tmp_path, how):
    flags = [] if how == "fetched" else ["--from", f"songs={upstream}"]
    assert main(["sources", "-o", str(tmp_path / "sources"), *flags]) == 0
    assert list(contents(tmp_path / "sources/songs")) == ["Rainy Day.ogg"]
    (tmp_path / "sources/songs/Rainy Day.ogg").unlink()
    assert gather_sources(tmp_path / "sources") == {}
    assert list(contents(tmp_path / "sources/songs")) == ["Rainy Day.ogg"]


def test_gathering_never_replaces_someones_files(upstream, tmp_path, capsys):
    (tmp_path / "sources/songs").mkdir(parents=True)
    (tmp_path / "sources/songs/mine.txt").write_text("mine")
    assert main(["sources", "-o", str(tmp_path / "sources")]) == 1
    assert "not gathered here" in capsys.readouterr().err
    assert contents(tmp_path / "sources/songs") == {"mine.txt": b"mine"}


def test_recordings_join_the_corpus_with_their_titles_and_credits(
    upstream, tmp_path, monkeypatch, caplog
):
    monkeypatch.setattr("melody_hf.corpus.studio.soundfont.DEFAULT_SOUNDFONTS", ())
    gather_sources(tmp_path / "sources")
    flags = ["--hours", "0.005", "--sources", str(tmp_path / "sources")]
    assert main(["corpus", "-o", str(tmp_path / "corpus"), *flags]) == 0
    row = rows(tmp_path / "corpus")[-1]
    assert row["file_name"] == "songs-rainy-day.ogg" and "piano: rainy day" in row["captions"]
    assert "| A. Composer | [CC-BY-4.0]" in (tmp_path / "corpus/CREDITS.md").read_text()


def test_the_manifest_pins_every_source_and_refuses_other_licences():
    for source in load_sources().values():
        assert source.credit and bool(source.git) != bool(source.debian)
        assert len(source.version) == 40 if source.git else "-" in source.version
    with pytest.raises(ValueError, match="CC-BY-SA"):
        CorpusSource("x", "recordings", "X", "Y", "CC-BY-SA-4.0", "1", ["*"])


def test_excerpts_keep_their_whole_plans_and_captions(tmp_path, caplog):
    whole = write_corpus(tmp_path / "whole", 0.001, **SMALL)
    flags = ["--hours=0.005", "--styles=techno,trap", "--excerpt=4"]
    assert main(["corpus", "-o", str(tmp_path / "short"), *flags]) == 0
    short = rows(tmp_path / "short")
    assert len(short) >= 3 and short[0]["captions"] == rows(whole)[0]["captions"]
    assert min(row["first_beat"] for row in short) < 0

    caplog.clear()
    prepare(tmp_path / "short", tmp_path / "data")
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]
    data = PreparedDataset(tmp_path / "data")
    plans = {data.recording(clip): data.plan(clip) for clip in range(len(data))}
    for row in short:
        assert plans[row["file_name"]].first_beat == pytest.approx(row["first_beat"])
        score = Score.load((tmp_path / "short" / row["file_name"]).with_suffix(".mid"))
        assert score.duration == pytest.approx(row["seconds"], abs=0.01)
    assert plans[short[0]["file_name"]].sections == Plan.load(min(whole.glob("*.toml"))).sections

    with pytest.raises(ValueError, match="--excerpt"):
        write_corpus(whole, 0.001, excerpt=4, **SMALL)
    for seconds in (0, -1, 1e9, float("nan")):
        with pytest.raises(ValueError, match="excerpt is from 2 to"):
            write_corpus(tmp_path / "new", 0.001, excerpt=seconds, **SMALL)


def test_a_corpus_with_no_audio_has_scores_and_needs_no_soundfont(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "fluidsynth", None)
    folder = tmp_path / "scores"
    assert main(["corpus", "-o", str(folder), "--hours=0.05", "--no-audio"]) == 0
    assert {path.suffix for path in folder.glob("0*")} == {".mid", ".toml"}
    assert any(load_styles()[row["style"]].needs_soundfont for row in rows(folder))
    for row in rows(folder):
        score = Score.load(folder / row["file_name"])
        assert score.plan == Plan.load((folder / row["file_name"]).with_suffix(".plan.toml"))
        assert score.duration == pytest.approx(row["seconds"], abs=0.01) and row["captions"]
        played = {(staff.part, staff.instrument) for staff in score.staves}
        parts = [section.parts for section in score.plan.sections]
        assert played == {(part, name) for each in parts for part in each for name in each[part]}
    with pytest.raises(ValueError, match="--no-audio"):
        write_corpus(folder, PIECE)


def test_a_folder_of_version_1_keeps_its_pieces_and_goes_on_after_them(tmp_path):
    row = {"file_name": "000000-techno.ogg", "style": "techno", "seconds": 3.0, "sources": []}
    recipe = {"version": 1, "seed": 0, "styles": ["techno"], "soundfonts": [], "sources": {}}
    (tmp_path / ".rows").mkdir()
    (tmp_path / ".rows/000000-techno.json").write_text(json.dumps(row))
    (tmp_path / ".recipe").write_text(json.dumps(recipe | {"stereo": 0, "excerpt": 2.0}))
    (tmp_path / row["file_name"]).write_bytes(b"as it was")
    settings = {"styles": "techno,trap,edm", "stereo": 0, "excerpt": 2}
    with pytest.raises(ValueError, match="another seed"):
        write_corpus(tmp_path, 4 / 3600, seed=1, **settings)
    for _ in range(2):
        old, new = rows(write_corpus(tmp_path, 4 / 3600, **settings))
        assert old == row and new["file_name"].startswith("000001-")
    assert [path.read_bytes() for path in tmp_path.glob("000000*")] == [b"as it was"]


def test_other_files_are_left_alone(tmp_path):
    (tmp_path / "metadata.jsonl").write_text("mine")
    with pytest.raises(FileExistsError, match="not a corpus"):
        write_corpus(tmp_path, PIECE, **SMALL)
    with pytest.raises(NotADirectoryError, match="is a file"):
        write_corpus(tmp_path / "metadata.jsonl", PIECE, **SMALL)
    assert contents(tmp_path) == {"metadata.jsonl": b"mine"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--hours", "0"], "hours must be"),
        (["--hours", "nan"], "hours must be"),
        (["--hours", "inf"], "hours must be"),
        (["--no-audio", "--excerpt=4"], "neither an excerpt"),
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


def test_missing_fluidsynth_names_the_package(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "fluidsynth", None)
    (tmp_path / "font.sf2").write_bytes(b"RIFF\0\0\0\0sfbk")
    with pytest.raises(OSError, match=r"FluidSynth is missing.*libfluidsynth3"):
        write_corpus(tmp_path / "out", PIECE, soundfonts=[tmp_path / "font.sf2"])


def test_without_sources_or_soundfonts_the_plain_command_makes_whole_pieces(
    tmp_path, monkeypatch, caplog
):
    monkeypatch.setattr("melody_hf.corpus.studio.soundfont.DEFAULT_SOUNDFONTS", ())
    assert main(["corpus", "-o", str(tmp_path), f"--hours={PIECE}"]) == 0
    assert "fluid-soundfont-gm" in caplog.text and "melody-hf sources" in caplog.text
    [row], [plan] = rows(tmp_path), tmp_path.glob("*.plan.toml")
    seconds = soundfile.info(tmp_path / row["file_name"]).duration
    assert seconds == pytest.approx(Plan.load(plan).duration, abs=0.01)
    with pytest.raises(FileNotFoundError, match="fluid-soundfont-gm"):
        write_corpus(tmp_path / "harp", PIECE, styles="harp")


def test_another_seed_gives_other_music(tmp_path):
    first, second = (
        contents(
            write_corpus(tmp_path / str(seed), PIECE, seed, excerpt=2, **SMALL | {"stereo": 0})
        )
        for seed in (0, 1)
    )
    [name] = [name for name in first if name.endswith(".ogg")]
    assert first[name] != second[name]


@pytest.mark.parametrize(
    ("recipe", "message"),
    [
        ('{"seed": 0, "styles": ["techno", "trap"], "soundfonts": []}', "20 s clips"),
        ('{"version": 3}', "Upgrade"),
        ('{"vers', "damaged"),
    ],
)
def test_a_corpus_that_cannot_be_continued_is_refused_and_can_be_prepared(
    tmp_path, tune, recipe, message
):
    (clips := tmp_path / "clips").mkdir()
    soundfile.write(clips / "000000-trap.flac", tune(3)[0], 24_000)
    row = {"file_name": "000000-trap.flac", "captions": ["trap"], "bpm": 120.0}
    (clips / "metadata.jsonl").write_text(json.dumps(row) + "\n")
    (clips / ".recipe").write_text(recipe)
    before = {path: path.read_bytes() for path in clips.iterdir()}
    with pytest.raises(ValueError, match=message):
        write_corpus(clips, PIECE, **SMALL)
    assert {path: path.read_bytes() for path in clips.iterdir()} == before
    prepare(clips, tmp_path / "data")
    assert PreparedDataset(tmp_path / "data").captions(0) == ["trap"]


def test_synthesized_styles_need_neither_fluidsynth_nor_torch(tmp_path):
    script = "import sys; sys.modules.update(fluidsynth=None); from melody_hf.cli import main; "
    script += "sys.exit(main(sys.argv[1:]) or 'torch' in sys.modules)"
    arguments = [
        "corpus",
        "-o",
        str(tmp_path),
        "--hours",
        "0.001",
        "--styles=synthesized",
        "--excerpt=2",
    ]
    subprocess.run([sys.executable, "-c", script, *arguments], check=True)
    assert len(rows(tmp_path)) == 2
