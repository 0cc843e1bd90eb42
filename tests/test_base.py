"""The shipped `melody-base`."""

from melody_hf.music.keys import parse_key
from melody_hf.storage.defaults import SHIPPED_MODELS
from melody_hf.storage.layout import SHIPPED
from melody_hf.storage.loading import text_encoder_name


def test_it_is_small_and_shares_the_text_encoders_download():
    files = [path for path in (SHIPPED / "melody-base").rglob("*") if path.is_file()]
    assert {path.suffix for path in files} == {".json", ".md", ".safetensors"}
    assert sum(path.stat().st_size for path in files) <= 60e6
    assert len({text_encoder_name(SHIPPED / name) for name in SHIPPED_MODELS}) == 1
    assert sorted(SHIPPED_MODELS) == sorted(path.name for path in SHIPPED.iterdir())


def test_it_writes_and_plays_the_chords_that_it_is_given_in_stereo(base, seeded):
    out = base("acoustic guitar", 8, chords="Bm G D A", bpm=120, generator=seeded())
    left, right = out.audios[0]
    assert (out.sample_rate, len(left)) == (48_000, 384_000) and (left - right).std() > 1e-4
    assert any("guitar" in staff.instrument for staff in out.scores[0].staves)
    heard = base.analyze((out.sample_rate, out.audios[0]))
    assert parse_key(heard.key).major_tonic == parse_key("D major").tonic
