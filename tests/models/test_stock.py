"""The public parts give what their own libraries do."""

import copy
import json

import pytest
import torch
from safetensors.torch import load_file, save_file
from stock_models import CODECS, encodec, oobleck, save_clap, save_codec
from transformers import ClapFeatureExtractor, ClapModel

from melody_hf.audio.resample import resample
from melody_hf.models.clap import ClapMuLan
from melody_hf.models.codecs import StockCodec
from melody_hf.models.mulan import pool_text
from melody_hf.prompts.encoding import PromptEncoder
from melody_hf.storage.stock import load_clap, load_stock_codec

RATES = {"ace-step": 48_000, "stable-audio": 51_200, "dac-44khz": 51_200}


@pytest.fixture(autouse=True)
def no_gradients():
    with torch.no_grad():
        yield


@pytest.mark.parametrize("name", CODECS)
def test_a_codec_sounds_as_in_its_library_also_when_tiled_or_stored(name, tune, tmp_path):
    torch.manual_seed(0)
    stock = CODECS[name]()
    codec = load_stock_codec(str(save_codec(name, tmp_path / "stock")))
    assert codec.sample_rate == RATES.get(name, 24_000)
    assert codec.token_length % codec.hop_length == 0
    audio = torch.from_numpy(tune(2, codec.sample_rate, codec.channels))[None]
    theirs = stock(audio)
    theirs = theirs.sample if "sample" in theirs else theirs.audio_values
    theirs = theirs.reshape(1, codec.channels, -1)
    ours, close = codec(audio).sample, {"atol": 1e-3 * float(theirs.std()), "rtol": 0}
    assert ours.shape == audio.shape
    torch.testing.assert_close(ours[..., : theirs.shape[-1]], theirs, **close)

    codec.save_pretrained(tmp_path / "ours")
    tiled = copy.deepcopy(StockCodec.from_pretrained(tmp_path / "ours"))
    tiled.register_to_config(tile_frames=codec.tile_frames // 15)
    assert (tiled(audio).sample - ours).std() < 0.01 * ours.std()


def test_oobleck_keeps_its_posterior():
    stock, audio = oobleck(), torch.randn(1, 2, 3840)
    theirs = stock.encode(audio).latent_dist
    ours = StockCodec.from_stock(stock).encode(audio).latent_dist
    torch.testing.assert_close(ours.std, theirs.std)


@pytest.mark.parametrize("fused", [True, False])
def test_clap_embeds_as_in_its_library_also_when_stored(fused, tune, tmp_path):
    folder = save_clap(tmp_path / "clap", fused)
    stock, parts = ClapModel.from_pretrained(folder), load_clap(str(folder))
    parts["mulan"].save_pretrained(tmp_path / "ours")
    mulan, tokenizer = ClapMuLan.from_pretrained(tmp_path / "ours"), parts["tokenizer"]

    words = tokenizer(["harp", "a slow waltz"], padding=True, return_tensors="pt")
    texts = stock.get_text_features(**words).pooler_output
    torch.testing.assert_close(mulan.embed_text(pool_text(parts["text_encoder"], **words)), texts)
    encoder = PromptEncoder(tokenizer, parts["text_encoder"], mulan, "cpu", None, False, False)
    torch.testing.assert_close(encoder.text("harp"), texts[0])
    with pytest.warns(UserWarning, match="only the first 128"):
        encoder.text("harp " * 100)

    audio = torch.from_numpy(tune(1)) + 0.01 * torch.randn(1, 24_000)
    wide = resample(audio[0].numpy(), 24_000, 48_000)
    extractor = ClapFeatureExtractor.from_pretrained(folder)
    theirs = extractor(wide, sampling_rate=48_000, return_tensors="pt").input_features.float()
    ours = mulan.filter_banks(audio)
    heard = slice(0, 29)  # the bands under 11 kHz
    torch.testing.assert_close(ours[0, 2:-2, heard], theirs[0, 0, 2:-2, heard], atol=0.1, rtol=0)
    features = ours[:, None].expand_as(theirs)
    expected = stock.get_audio_features(features, torch.tensor([[False]])).pooler_output
    torch.testing.assert_close(mulan.embed_audio(audio), expected)


def test_a_codec_that_cannot_work_is_refused(tmp_path):
    stereo = {"audio_channels": 2, "sampling_rate": 48_000, "norm_type": "time_group_norm"}
    chunked = encodec(normalize=True, chunk_length_s=1.0, overlap=0.01, **stereo)
    with pytest.raises(ValueError, match="normalises each chunk"):
        StockCodec.from_stock(chunked)
    with pytest.raises(ValueError, match=r"12\.5 frames a second"):
        StockCodec.from_stock(oobleck(24_000))


def test_a_wrong_folder_is_refused(tmp_path):
    with pytest.raises(FileNotFoundError, match="no folder, and no Hub id"):
        load_stock_codec(str(tmp_path / "absent"))
    with pytest.raises(ValueError, match=r"holds no model's config\.json"):
        load_stock_codec(str(tmp_path))
    for name in ("ace-step", "dac-44khz"):
        folder = save_codec(name, tmp_path / name)
        with pytest.raises(ValueError, match=r"holds (AutoencoderOobleck|DacModel), and no Clap"):
            load_clap(str(folder))
        [path] = folder.glob("*.safetensors")
        tensors = {key: value.clone() for key, value in load_file(path).items()}
        save_file({k: v for k, v in tensors.items() if k != "encoder.conv1.bias"}, path)
        with pytest.raises(OSError, match="lacks 1 of its tensors"):
            load_stock_codec(str(folder))
        path.write_bytes(b"cut short")
        with pytest.raises(OSError, match="damaged"):
            load_stock_codec(str(folder))
        path.unlink()
        torch.save(tensors, path.with_suffix(".bin"))
        with pytest.raises(FileNotFoundError, match="no weights in safetensors"):
            load_stock_codec(str(folder))


def test_a_clap_that_cannot_read_is_refused(tmp_path):
    with pytest.raises(ValueError, match="every text nearly the same"):
        load_clap(str(save_clap(tmp_path, noise=0)))
    for path in tmp_path.glob("tokenizer*"):
        path.unlink()
    with pytest.raises(FileNotFoundError, match="has no tokenizer"):
        load_clap(str(tmp_path))


def test_of_a_whole_pipeline_on_the_hub_only_the_codec_is_fetched(hub, tmp_path):
    files = {
        f"vae/{p.name}": p.read_bytes() for p in save_codec("ace-step", tmp_path / "a").iterdir()
    }
    other = json.dumps({"architectures": ["Other"], "auto_map": {"AutoModel": "code.Other"}})
    hub.created["them/model"] = {}
    unwanted = {"code.py": b"", "model.safetensors": b"", "vae/pytorch_model.bin": b""}
    hub.commit("them/model", files | unwanted | {"config.json": other.encode()})
    assert load_stock_codec("them/model").config.source == "them/model"
    assert set(hub.downloaded) == {"config.json", *files}
    with pytest.raises(OSError, match="the Hub did not give it"):
        load_stock_codec("them/absent")
