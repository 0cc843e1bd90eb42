"""What a file says besides its samples, through reading, writing and `output.save`."""

import io
import itertools
import json
import random
import re
import struct
from dataclasses import replace

import av
import numpy as np
import pytest
import soundfile
from PIL import Image

from melody_hf import MeLoDyPipelineOutput, Plan, Section
from melody_hf.audio.decode import AudioFile
from melody_hf.audio.markup import Markup
from melody_hf.audio.read import load_audio
from melody_hf.audio.write import write_audio
from melody_hf.files import is_ours
from melody_hf.music.metre import parse_time_signature

pytestmark = pytest.mark.filterwarnings("ignore:An MP3 has no loop")
FORMATS = ["wav", "flac", "ogg", "mp3"]
RATE = 8000
SOUND = (0.3 * np.sin(np.arange(2 * RATE) / 5)[None]).astype(np.float32)
COMMON = {
    "title": "Sørens Lied 琴",
    "artist": "Ann",
    "copyright": "© 2020 Ann",
    "album": "First",
    "date": "2020",
    "genre": "Folk",
    "comment": "mine",
}
TAGS = COMMON | {
    "track": "3",
    "disc": "1",
    "album_artist": "Various",
    "composer": "Bo",
    "isrc": "XX0002000001",
    "lyrics": "la la\n" * 900,
    "catalogue number": "7",
}


def picture(kind):
    Image.new("RGB", (4, 4), "red").save(file := io.BytesIO(), kind)
    return file.getvalue()


def saved(path, rate=RATE, seconds=2, recipe=True, **fields):
    """The markup of the file of an output with these `fields`."""
    made = {"prompts": ["secret harp"], "seeds": [41], "model": "ours", "recipes": [{"seed": 41}]}
    output = MeLoDyPipelineOutput(np.zeros((1, 1, rate * seconds), "f"), rate, **made | fields)
    output.save(path, recipe=recipe)
    return load_audio(path).markup


def with_chunks(path, **chunks):
    soundfile.write(path, SOUND.T, RATE)
    content = path.read_bytes()[8:]
    for name, chunk in chunks.items():
        content += name.encode() + struct.pack("<I", len(chunk)) + chunk
    path.write_bytes(b"RIFF" + struct.pack("<I", len(content)) + content)
    return load_audio(path).markup


def chunk_of(path, name, layout):
    content = path.read_bytes()
    return struct.unpack_from(layout, content, content.rindex(name) + 8)


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize("seed", range(6))
def test_any_markup_comes_back(tmp_path, suffix, seed):
    draw = random.Random(seed)
    start, end, *places = (n / 1000 for n in [*sorted(draw.sample(range(2001), 2)), 0, 250, 1999])
    markup = Markup(
        tags=dict(draw.sample(sorted(TAGS.items()), len(TAGS) - 2 * seed)),
        cover=[picture("png"), picture("jpeg"), None][seed % 3],
        bpm=round(draw.uniform(30, 300), seed % 4),
        key=draw.choice(["F#m", "11A", None]),
        metre=draw.choice([(4, 4), (6, 8), (7, 8), (2, 2)]),
        loop=draw.choice([(start, end), (0, 2), None]),
        markers=tuple(zip(places, ["intro", "é\n=x", "end"], strict=True))[: seed % 4],
        recipe=draw.choice([json.dumps({"prompt": "x" * 70_000}), None]),
    )
    write_audio(tmp_path / f"a.{suffix}", SOUND, RATE, markup)
    audio = load_audio(tmp_path / f"a.{suffix}")
    assert audio.markup == markup
    np.testing.assert_allclose(audio.samples[:, 500:-500], SOUND[:, 500:-500], atol=0.05)


@pytest.mark.parametrize(("kind", "suffix"), [*itertools.product(["WAV", "FLAC", "OGG"], FORMATS)])
def test_an_edit_keeps_the_tags_that_another_program_wrote(tmp_path, kind, suffix):
    with soundfile.SoundFile(tmp_path / "in", "w", RATE, 1, format=kind) as file:
        for name, text in COMMON.items():
            setattr(file, name, text)
        file.write(SOUND.T)
    source = load_audio(tmp_path / "in").markup
    assert saved(path := tmp_path / f"out.{suffix}", sources=[source]).tags == COMMON
    if suffix != "mp3":
        assert soundfile.SoundFile(path).copy_metadata().items() >= COMMON.items()


@pytest.mark.parametrize(("container", "codec"), [("ipod", "aac"), ("ogg", "libopus")])
def test_what_describes_the_old_encoding_is_left_behind(tmp_path, container, codec):
    with av.open(str(tmp_path / "in"), "w", format=container) as file:
        file.metadata.update(artist="Ann", REPLAYGAIN_TRACK_GAIN="-9 dB")
        stream = file.add_stream(codec, rate=RATE, layout="mono")
        frame = av.AudioFrame.from_ndarray(SOUND, format="fltp", layout="mono")
        frame.sample_rate, frame.pts = RATE, 0
        file.mux([*stream.encode(frame), *stream.encode(None)])
    assert load_audio(tmp_path / "in").markup == Markup({"artist": "Ann"})


@pytest.mark.parametrize("suffix", FORMATS)
def test_an_edit_keeps_the_loop_at_another_rate_and_after_an_intro(tmp_path, suffix):
    sampler = struct.pack("<15I", 0, 0, 0, 60, 0, 0, 0, 1, 0, 0, 0, 4000, 11_999, 0, 0)
    source, path = with_chunks(tmp_path / "in.wav", smpl=sampler), tmp_path / f"out.{suffix}"
    assert saved(path, 44_100, 3, sources=[source]).loop_samples(44_100) == range(22_050, 66_150)
    assert saved(path, seconds=3, sources=[source.delayed(1)]).loop == (1.5, 2.5)


@pytest.mark.parametrize(
    ("tags", "loop"),
    [
        ({"loopstart": "4000", "loopend": "8000"}, (0.5, 1)),
        ({"loop_start": "4000", "loop_end": "8000"}, (0.5, 1)),
        ({"loopstart": "4000"}, (0.5, 2)),
        ({"loopstart": "4000", "looplength": "999999"}, (0.5, 2)),
        ({"loopstart": "999999"}, None),
        ({"loopstart": "soon", "bpm": "nan", "timesignature": "0/0"}, None),
    ],
)
def test_loop_tags_as_other_programs_spell_them(tmp_path, tags, loop):
    write_audio(tmp_path / "a.ogg", SOUND, RATE, Markup(tags))
    markup = load_audio(tmp_path / "a.ogg").markup
    assert (markup.loop, markup.bpm, markup.metre) == (loop, None, None)


def test_a_wavs_tempo_is_read_unless_it_is_a_placeholder_or_damaged(tmp_path):
    def acid(flags, bpm):
        return struct.pack("<IHHfIHHf", flags, 57, 0, 0, 4, 8, 6, bpm)

    path = tmp_path / "a.wav"
    assert with_chunks(path, acid=acid(6, 90)) == Markup(bpm=60, tonic=9, metre=(6, 8))
    assert with_chunks(path, acid=acid(1, 90), mlhf=b"{}").bpm == 60
    assert with_chunks(path, acid=acid(1, 120)) == Markup()
    assert with_chunks(path, acid=acid(0, np.nan), smpl=b"\xff" * 60) == Markup()
    assert with_chunks(path, acid=b"12", smpl=b"") == Markup()


def test_an_edit_keeps_its_sources_tempo_key_and_markers_and_adds_the_new_sections(tmp_path):
    source = Markup(bpm=140, key="11A", metre=(3, 4), markers=((0, "my cue"),), recipe="{}")
    sections = [Section("verse", 1, "C"), Section("chorus", 1, "C")]
    plan = Plan(240, "C", "4/4", sections)
    markup = saved(tmp_path / "a.wav", sources=[source], plans=[plan])
    markers = ((0, "my cue"), (1, "chorus"))
    assert markup == replace(source, tags=markup.tags, markers=markers, recipe='{"seed": 41}')


@pytest.mark.parametrize("suffix", FORMATS)
def test_a_file_without_a_recipe_tells_no_prompt_seed_or_model(tmp_path, suffix):
    path = tmp_path / f"a.{suffix}"
    take = saved(path)
    edit = saved(path, sources=[take], prompts=[""], seeds=[42])
    assert (edit.tags["title"], edit.tags["comment"]) == ("secret harp", "seed: 42, model: ours")
    for source in (Markup(), take, edit):
        assert saved(path, recipe=False, sources=[source], bpms=[90]).bpm == 90
        assert not re.search(rb"secret|seed|ours|mlhf", path.read_bytes())
    renamed = replace(take, tags=take.tags | {"title": "Dawn"})
    assert saved(path, recipe=False, sources=[renamed]).tags == {"title": "Dawn"}


def test_rpg_maker_mv_finds_the_loop_of_an_ogg(tmp_path):
    """It searches 255 bytes of the comments, and reads a number until the first other byte."""
    for size in range(35, 55):
        source = Markup({"title": "x" * size, "artist": "y" * 300})
        saved(path := tmp_path / "a.ogg", sources=[source], loop_starts=[4000])
        content = path.read_bytes()
        head = content[content.index(b"\3vorbis") :][:255]
        assert re.findall(rb"LOOP(?:START|LENGTH)=(\d+)", head) == [b"4000", b"12000"]


def test_tbpm_is_an_integer(tmp_path):
    assert saved(tmp_path / "a.mp3", bpms=[97.6]).bpm == 97.6
    with AudioFile(tmp_path / "a.mp3") as file:
        assert file.tags["tbpm"] == "98"
    corrected = (tmp_path / "a.mp3").read_bytes().replace(b"\x0398\0", b"\x0349\0", 1)
    assert load_audio({"bytes": corrected}).markup.bpm == 49


@pytest.mark.parametrize("metre", ["4/4", "6/8", "7/8", "2/2", "12/16", "6/4"])
def test_a_wav_with_a_tempo_is_no_one_shot_and_counts_quarter_notes(tmp_path, metre):
    saved(tmp_path / "a.wav", plans=[Plan(100, "C", metre, [Section("verse", 1, "C")])])
    flags, quarter_bpm = chunk_of(tmp_path / "a.wav", b"acid", "<I16xf")
    assert not flags & 1
    assert quarter_bpm == 100 * parse_time_signature(metre).quarters_per_beat


@pytest.mark.parametrize("suffix", FORMATS)
def test_many_markers_and_odd_names_of_tags_do_not_stop_a_save(tmp_path, suffix):
    markers = tuple((n / 1000, "cue") for n in range(1500))
    markup = Markup({"a=b": "1", "ünï": "2", "title": "\ud800\0"}, markers=markers)
    write_audio(tmp_path / f"a.{suffix}", SOUND, RATE, markup)
    written = load_audio(tmp_path / f"a.{suffix}").markup
    assert sorted(written.tags.values()) == ["1", "2", "? "]
    assert written.markers[:255] == markers[:255]


def test_a_saved_layer_counts_as_ours_and_another_file_leaves_no_note(tmp_path):
    saved(tmp_path / "a.wav")
    assert [path.name for path in tmp_path.iterdir()] == ["a.wav"]
    saved(tmp_path / "a-bass.wav", recipes=[{"layer": "bass"}])
    assert is_ours(tmp_path / "a-bass.wav")


def test_a_batch_replaces_only_numbered_files_that_we_wrote_and_nobody_changed(tmp_path):
    output = MeLoDyPipelineOutput(np.stack([SOUND, SOUND]), RATE)
    output.save(tmp_path / "take.wav")
    first, second = output.save(tmp_path / "take.wav")
    first.unlink()
    second.write_bytes(b"mine")
    with pytest.raises(FileExistsError, match=r"take-1\.wav would be replaced"):
        output.save(tmp_path / "take.wav")
    assert (first.exists(), second.read_bytes()) == (False, b"mine")
