import io
import json
import logging
import random
import subprocess

import numpy as np
import pytest
import soundfile

from melody_hf import Plan
from melody_hf.audio.read import load_audio
from melody_hf.cli import main
from melody_hf.corpus import gather_sources, load_styles, write_pieces
from melody_hf.corpus.pieces.composer import compose_piece
from melody_hf.corpus.pieces.excerpt import draw_excerpt
from melody_hf.corpus.soundfont import find_soundfonts
from melody_hf.corpus.sources import manifest
from melody_hf.corpus.sources.manifest import Library, Source, load_sources
from melody_hf.corpus.studio import banks
from melody_hf.corpus.studio.mastering import octave_levels
from melody_hf.corpus.studio.mixing import record
from melody_hf.corpus.style import select_styles
from melody_hf.corpus.vorbis import encode_vorbis
from melody_hf.data import PreparedDataset, prepare
from melody_hf.music.plan import nearest_bar_line

SMALL = {"styles": "house,ambient,trap", "stereo": 0.3, "progress": False}


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.glob("[!.]*")}


def rows(folder):
    return [json.loads(line) for line in (folder / "metadata.jsonl").read_text().splitlines()]


def short_piece(name, library, ending="final"):
    drawn = (compose_piece(load_styles()[name], library, random.Random(i)) for i in range(999))
    return next(
        p for p in drawn if 9 < p.seconds < 40 and p.plan.ending == ending and not p.left_out
    )


def decibels(audio):
    return 20 * np.log10(audio.std())


def test_a_resumed_corpus_equals_an_unbroken_one_and_prepares_with_its_plans(tmp_path, caplog):
    whole = write_pieces(tmp_path / "a", 0.06, **{**SMALL, "styles": "techno,trap"})
    assert "Left out" in caplog.text and "recordings" in caplog.text
    resumed = write_pieces(tmp_path / "b", 0.02, **{**SMALL, "styles": "techno,trap"})
    (resumed / rows(resumed)[0]["file_name"]).unlink()
    write_pieces(resumed, 0.06, workers=2, **{**SMALL, "styles": "techno,trap"})
    assert contents(resumed) == contents(whole)
    assert 216 <= sum(row["seconds"] for row in rows(whole)) < 216 + 180
    with pytest.raises(ValueError, match="another seed"):
        write_pieces(whole, 0.06, seed=1, **SMALL)

    caplog.clear()
    prepare(whole, tmp_path / "data", stereo=True)
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]
    data = PreparedDataset(tmp_path / "data")
    assert data.plan(0) == Plan.load(min(whole.glob("*.plan.toml")))
    for clip in range(len(data)):
        assert (data.stereo(clip) is not None) == data.recording(clip).endswith(".flac")


def test_a_stereo_record_has_a_central_bass_a_top_octave_and_an_ending():
    piece = short_piece("techno", Library())
    left, right = record(piece, Library(), 2, 48_000, random.Random(0))
    mid, side = (left + right) / 2, (left - right) / 2
    assert len(mid) == round(piece.seconds * 48_000) and np.abs([left, right]).max() < 1
    assert -25 < decibels(side) - decibels(mid) < -4
    mids, sides = (octave_levels(each, 48_000) + decibels(each) for each in (mid, side))
    assert sides[1] < mids[1] - 25 and mids[1] > mids.max() - 4 and mids[-1] > mids.max() - 40
    assert decibels(mid[-14_400:]) < decibels(mid) - 20 < decibels(mid[-4 * 48_000 : -3 * 48_000])


def test_a_fade_goes_down_without_reaching_dead_silence():
    audio = record(short_piece("trap", Library(), "fade"), Library(), 1, 24_000, random.Random(0))[
        0
    ]
    assert 20 < decibels(audio) - decibels(audio[-12_000:]) < 55


@pytest.mark.parametrize("seed", range(3))
def test_a_rattle_is_not_mastered_into_a_thump(seed):
    piece = short_piece("maracas", Library())
    levels = octave_levels(record(piece, Library(), 1, 24_000, random.Random(seed))[0], 24_000)
    assert levels[:5].max() < -24  # up to 700 Hz


@pytest.mark.parametrize("name", ["rock", "jazz", "mandolin"])
def test_sampled_styles_play_from_a_soundfont_alone(name):
    try:
        library = Library(fonts=find_soundfonts()[:1])
    except OSError:
        pytest.skip("FluidSynth or a soundfont is not installed")
    audio = record(short_piece(name, library), library, 1, 24_000, random.Random(0))
    assert -24 < decibels(audio) < -18


def test_vorbis_is_the_same_each_time_and_other_programs_read_it(tmp_path):
    audio = 0.3 * np.sin(np.arange(150_001, dtype=np.float32) / 9)[None]
    content = encode_vorbis(audio, 24_000)
    assert content == encode_vorbis(audio, 24_000)
    (tmp_path / "a.ogg").write_bytes(content)
    for decoded in (
        soundfile.read(io.BytesIO(content))[0],
        load_audio(tmp_path / "a.ogg").samples[0],
    ):
        assert len(decoded) == 150_001 and np.abs(decoded - audio[0])[99:-99].max() < 0.02


def test_an_sfz_instrument_is_played_at_its_pitch(tmp_path, monkeypatch):
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/sine.sfz").write_text("<region> sample=*sine")
    gather_sources(tmp_path, ["flute"], {"flute": tmp_path / "mine"})
    bank = banks.Bank("sine", "flute", "sine.sfz", 56, 58, ["flute"], shift=12)
    monkeypatch.setattr(banks, "available_banks", lambda _: [bank])
    banks.build_banks(Library(tmp_path), {"flute"}, 1)
    soft, loud = (banks.bank_note(bank.path(Library(tmp_path)), 1, v, 48_000) for v in (50, 116))
    assert np.abs(np.fft.rfft(loud)).argmax() == 440 and loud.std() > 3 * soft.std()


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
    source = Source(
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
    monkeypatch.setattr("melody_hf.corpus.soundfont.DEFAULT_SOUNDFONTS", ())
    gather_sources(tmp_path / "sources")
    flags = ["--hours", "0.005", "--sources", str(tmp_path / "sources")]
    assert main(["corpus", "-o", str(tmp_path / "corpus"), *flags]) == 0
    assert "styles that need a soundfont" in caplog.text
    row = rows(tmp_path / "corpus")[-1]
    assert row["file_name"] == "songs-rainy-day.ogg" and "piano: rainy day" in row["captions"]
    assert "| A. Composer | [CC-BY-4.0]" in (tmp_path / "corpus/CREDITS.md").read_text()


def test_the_manifest_pins_every_source_and_refuses_other_licences():
    for source in load_sources().values():
        assert source.credit and bool(source.git) != bool(source.debian)
        assert len(source.version) == 40 if source.git else "-" in source.version
    with pytest.raises(ValueError, match="CC-BY-SA"):
        Source("x", "recordings", "X", "Y", "CC-BY-SA-4.0", "1", ["*"])


@pytest.mark.parametrize("seed", range(12))
def test_an_excerpt_has_the_notes_of_its_place_in_the_piece(seed):
    rng = random.Random(seed)
    piece = compose_piece(rng.choice(select_styles("synthesized")), Library(), rng)
    seconds = rng.uniform(2, 20)
    heard, start = draw_excerpt(piece, seconds, rng)
    if piece.seconds < seconds + 8:
        assert (heard, start) == (piece, 0)
        return
    assert heard.seconds == pytest.approx(seconds, abs=0.3) and heard.plan.ending == "none"
    assert start == pytest.approx(nearest_bar_line(piece.plan, start))
    assert start + seconds <= piece.seconds - 8

    def onsets(of, origin):
        notes = ((note.start - origin, note.pitch) for track in of.tracks for note in track.notes)
        return [(round(time, 6), pitch) for time, pitch in notes if 0 < time < seconds]

    assert onsets(heard, 0) == onsets(piece, start)
    assert heard.tracks and all(note.start >= 0 for track in heard.tracks for note in track.notes)


def test_excerpts_keep_their_whole_plans_and_captions(tmp_path, caplog):
    settings = {**SMALL, "styles": "techno,trap"}
    whole = write_pieces(tmp_path / "whole", 0.001, **settings)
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
    assert plans[short[0]["file_name"]].sections == Plan.load(min(whole.glob("*.toml"))).sections

    with pytest.raises(ValueError, match="--excerpt"):
        write_pieces(whole, 0.001, excerpt=4, **settings)
    for seconds in (0, -1, 1e9, float("nan")):
        with pytest.raises(ValueError, match="excerpt is from 2 to"):
            write_pieces(tmp_path / "new", 0.001, excerpt=seconds, **settings)
