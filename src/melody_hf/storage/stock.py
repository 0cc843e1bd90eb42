"""Reading other people's models from a folder or the Hub: only configs and safetensors."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from huggingface_hub import snapshot_download
from transformers import AutoTokenizer, ClapFeatureExtractor, ClapModel

from melody_hf.models.clap import ClapMuLan
from melody_hf.models.codecs.stock import STOCK_CODECS, StockCodec
from melody_hf.models.mulan import pool_text
from melody_hf.storage.hub import first_line, is_hub_id
from melody_hf.storage.layout import SUFFIXES, read_json, weight_files

UNLIKE_PROMPTS = ["heavy metal", "a quiet solo piano", "birds singing"]
SAME = 0.99  # a cosine


def load_stock_codec(name: str) -> StockCodec:
    """`name` may also be a whole pipeline, with the codec in its `vae` folder."""
    _, model = _load(name, STOCK_CODECS, ["", "vae/"])
    return StockCodec.from_stock(model, _hub_id(name))


@torch.no_grad()
def load_clap(name: str, **fields: Any) -> dict[str, Any]:
    """The `mulan`, `text_encoder` and `tokenizer` components. `fields` are for MuLan's config."""
    folder, clap = _load(name, {"ClapModel": ClapModel}, [""])
    longest = clap.config.text_config.max_position_embeddings - 2  # RoBERTa counts from 2
    tokenizer = AutoTokenizer.from_pretrained(
        folder, model_max_length=longest, trust_remote_code=False
    )
    if len(tokenizer) <= len(tokenizer.all_special_ids):  # transformers makes up an empty one
        raise FileNotFoundError(f"{name} has no tokenizer. Save CLAP's processor there too.")
    extractor = ClapFeatureExtractor.from_pretrained(folder)
    mulan = ClapMuLan.from_stock(clap, extractor, source=_hub_id(name), **fields)
    words = tokenizer(UNLIKE_PROMPTS, padding=True, return_tensors="pt")
    texts = mulan.embed_text(pool_text(clap.text_model, words.input_ids, words.attention_mask))
    if (texts @ texts.T).min() > SAME:
        raise ValueError(
            f"{name} gives every text nearly the same embedding, so a model that is trained on it "
            "would ignore its prompt. Use another CLAP."
        )
    return {"mulan": mulan, "text_encoder": clap.text_model, "tokenizer": tokenizer}


def _hub_id(name: str) -> str | None:
    """A folder's name is private."""
    return None if Path(name).expanduser().is_dir() else name


def _load(name: str, kinds: Mapping[str, Any], places: list[str]) -> tuple[Path, Any]:
    """The first model of one of `kinds` in the subfolders `places`, and its folder."""
    root = _fetch(name, [f"{place}config.json" for place in places])
    found = {place: _kind_in(root / place) for place in places}
    place = next((place for place in places if found[place] in kinds), None)
    if place is None:
        held = " and ".join(filter(None, found.values())) or "no model's config.json"
        raise ValueError(f"{name} holds {held}, and no {' or '.join(kinds)}.")
    folder = _fetch(name, [f"{place}*{suffix}" for suffix in SUFFIXES]) / place
    if not weight_files(folder):
        raise FileNotFoundError(
            f"{name} has no weights in safetensors, and other formats can run code. Convert them, "
            "or download a revision that has them, and name that folder."
        )
    options = {"dtype": torch.float32, "use_safetensors": True, "output_loading_info": True}
    if found[place] != "AutoencoderOobleck":
        options["use_kernels"] = False  # see `LocalKernelsModel`
    try:
        model, report = kinds[found[place]].from_pretrained(folder, **options)
    except Exception as error:  # each library has its own errors for a damaged file
        raise OSError(f"{name} is damaged or incomplete ({first_line(error)}).") from error
    if missing := sorted(report["missing_keys"]):  # the libraries only warn, and leave them random
        raise OSError(f"{name} lacks {len(missing)} of its tensors, such as {missing[0]}.")
    return folder, model


def _fetch(name: str, patterns: list[str]) -> Path:
    if not _hub_id(name):
        return Path(name).expanduser()
    if not is_hub_id(name):
        raise FileNotFoundError(f'{name} is no folder, and no Hub id such as "user/repo".')
    try:
        return Path(snapshot_download(name, allow_patterns=patterns))
    except Exception as error:  # huggingface_hub passes on whatever its HTTP client raises
        raise OSError(
            f"{name} is no folder, and the Hub did not give it ({first_line(error)}). A private "
            "or gated one needs `hf auth login`."
        ) from error


def _kind_in(folder: Path) -> str:
    """The name of the class that saved a model there, or nothing."""
    try:
        config = read_json(folder / "config.json")
        return str(config.get("_class_name") or config["architectures"][0])
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        return ""
