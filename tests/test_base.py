"""The shipped `melody-base`."""

from melody_hf.storage.defaults import SHIPPED_MODELS
from melody_hf.storage.layout import SHIPPED
from melody_hf.storage.loading import text_encoder_name


def test_it_is_small_and_shares_the_text_encoders_download():
    files = [path for path in (SHIPPED / "melody-base").rglob("*") if path.is_file()]
    assert {path.suffix for path in files} == {".json", ".md", ".safetensors"}
    assert sum(path.stat().st_size for path in files) <= 60e6
    assert len({text_encoder_name(SHIPPED / name) for name in SHIPPED_MODELS}) == 1
    assert sorted(SHIPPED_MODELS) == sorted(path.name for path in SHIPPED.iterdir())
