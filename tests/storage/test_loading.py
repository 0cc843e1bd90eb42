import json
import shutil

import numpy as np
import pytest
import torch
from huggingface_hub import ModelCard, constants
from safetensors.torch import load_file, save_file

from melody_hf import DualPathDiffusionModel, MeLoDyPipeline

MODELS = ["vae", "text_encoder", "mulan", "semantic_tokenizer", "lm", "dpd"]


def play(pipe):
    """Through every component."""
    clip = pipe("harp", 1, generator=torch.Generator().manual_seed(0)).audios[0]
    return pipe.extend(
        (24000, clip), seconds=0.5, generator=torch.Generator().manual_seed(0)
    ).audios


def edit_json(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def edit_tensors(folder, change):
    (path,) = folder.glob("*.safetensors")
    tensors = {key: value.clone() for key, value in load_file(path).items()}
    change(tensors, max(tensors, key=lambda key: tensors[key].numel()))
    save_file(tensors, path, {"format": "pt"})


@pytest.fixture(scope="module")
def pipe():
    torch.manual_seed(0)
    pipe = MeLoDyPipeline.from_preset("tiny")
    # Or the sound ignores the prompt.
    for parameter in (*pipe.dpd.parameters(), *pipe.vae.parameters()):
        parameter.data += 0.1 * torch.randn_like(parameter)
    return pipe


@pytest.fixture(scope="module")
def original(pipe, tmp_path_factory):
    folder = tmp_path_factory.mktemp("original")
    pipe.save_pretrained(folder)
    return folder


@pytest.fixture
def saved(original, tmp_path):
    return shutil.copytree(original, tmp_path / "saved")


def test_a_saved_pipeline_reloads_to_identical_audio(pipe, saved):
    assert np.array_equal(play(MeLoDyPipeline.from_pretrained(saved)), play(pipe))


def test_saving_again_keeps_other_files_and_names_no_source(saved, tmp_path):
    loaded, target = MeLoDyPipeline.from_pretrained(saved), tmp_path / "again"
    loaded.dpd = DualPathDiffusionModel.from_pretrained(saved / "dpd")
    (target / "logs").mkdir(parents=True)
    loaded.save_pretrained(target)
    assert (target / "logs").is_dir()
    assert json.loads((target / "model_index.json").read_text())["dpd"] == [
        "melody_hf",
        "DualPathDiffusionModel",
    ]
    assert not [path for path in target.rglob("*.*") if str(tmp_path).encode() in path.read_bytes()]


def test_a_text_encoder_saved_as_none_loads_by_name(pipe, saved, tmp_path):
    for part in (pipe.text_encoder, pipe.tokenizer):
        part.save_pretrained(tmp_path / "encoder")
    bare = MeLoDyPipeline.from_pretrained(saved)
    bare.text_encoder = bare.tokenizer = None
    bare.mulan.config.text_encoder_name = str(tmp_path / "encoder")
    bare.save_pretrained(tmp_path / "bare")
    assert not (tmp_path / "bare" / "text_encoder").exists()
    assert np.array_equal(play(MeLoDyPipeline.from_pretrained(tmp_path / "bare")), play(pipe))


def test_a_text_encoder_that_cannot_be_downloaded_is_named(saved, tmp_path, monkeypatch):
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    edit_json(saved / "model_index.json", text_encoder=[None, None], tokenizer=[None, None])
    edit_json(saved / "mulan" / "config.json", text_encoder_name="someone/encoder")
    with pytest.raises(OSError, match=r"someone/encoder is not in the cache.*pass text_encoder="):
        MeLoDyPipeline.from_pretrained(saved, cache_dir=tmp_path / "empty")


def test_a_missing_checkpoint_is_named(tmp_path):
    for name in (tmp_path / "absent", "melody-maxi"):
        with pytest.raises(FileNotFoundError, match="There is no checkpoint at"):
            MeLoDyPipeline.from_pretrained(name)
    with pytest.raises(FileNotFoundError, match=r"has no model_index\.json"):
        MeLoDyPipeline.from_pretrained(tmp_path)


def test_a_newer_format_is_refused_by_name(saved):
    edit_json(saved / "model_index.json", format_version=99)
    with pytest.raises(ValueError, match=r"format version 99.*Upgrade"):
        MeLoDyPipeline.from_pretrained(saved)


@pytest.mark.parametrize("path", ["model_index.json", "dpd/config.json", "lm/model.safetensors"])
def test_a_file_cut_short_is_refused(saved, path):
    (saved / path).write_bytes((saved / path).read_bytes()[:-20])
    with pytest.raises(OSError, match="damaged"):
        MeLoDyPipeline.from_pretrained(saved)


def test_a_missing_component_is_named(saved):
    shutil.rmtree(saved / "vae")
    with pytest.raises(OSError, match="its vae folder is missing"):
        MeLoDyPipeline.from_pretrained(saved)


def test_pickled_weights_are_not_loaded(pipe, saved):
    (saved / "lm" / "model.safetensors").unlink()
    torch.save(pipe.lm.state_dict(), saved / "lm" / "pytorch_model.bin")
    with pytest.raises(OSError, match="incomplete"):
        MeLoDyPipeline.from_pretrained(saved)


@pytest.mark.parametrize("component", MODELS)
def test_a_missing_tensor_is_refused(saved, component):
    edit_tensors(saved / component, lambda tensors, key: tensors.update(misnamed=tensors.pop(key)))
    with pytest.raises(OSError, match=f"its {component} lacks 1 of its tensors"):
        MeLoDyPipeline.from_pretrained(saved)


@pytest.mark.parametrize("component", ["lm", "dpd"])
def test_a_misshapen_tensor_is_refused(saved, component):
    edit_tensors(saved / component, lambda tensors, key: tensors.update({key: tensors[key][1:]}))
    with pytest.raises(OSError, match=r"damaged or incomplete.*(shape|size)"):
        MeLoDyPipeline.from_pretrained(saved)


def test_a_live_lora_is_not_saved(saved, tmp_path):
    from peft import LoraConfig, inject_adapter_in_model

    loaded = MeLoDyPipeline.from_pretrained(saved)
    inject_adapter_in_model(LoraConfig(r=2, target_modules=["q_proj"]), loaded.lm)
    with pytest.raises(ValueError, match="unload_lora_weights"):
        loaded.save_pretrained(tmp_path / "adapted")


def test_the_card_describes_the_checkpoint(pipe, saved):
    card = ModelCard.load(saved / "README.md")
    assert card.data.pipeline_tag == "text-to-audio"
    assert f"| {sum(tensor.numel() for tensor in pipe.dpd.state_dict().values()):,} |" in card.text


def test_a_card_is_rewritten_until_it_is_edited(pipe, saved):
    pipe.save_pretrained(saved)
    text = (saved / "README.md").read_text()
    assert 'from_pretrained("saved")' in text
    edited = text.replace("license: unknown", "license: mit")
    (saved / "README.md").write_text(edited)
    pipe.save_pretrained(saved)
    assert (saved / "README.md").read_text() == edited != text


def test_a_written_card_follows_its_weights_until_they_change(saved, tmp_path):
    (saved / "README.md").write_text("# Measured on these very weights\n")
    edit_tensors(saved / "dpd", lambda tensors, key: tensors.update({key: tensors[key].half()}))
    loaded, copy = MeLoDyPipeline.from_pretrained(saved), tmp_path / "copy"
    loaded.save_pretrained(copy)
    assert (copy / "README.md").read_text().startswith("# Measured on these very weights\n")
    next(loaded.lm.parameters()).data += 0.01
    loaded.save_pretrained(copy)
    assert "very weights" not in (copy / "README.md").read_text()


def test_a_folder_name_stays_text_in_the_card(pipe, tmp_path):
    folder = tmp_path / "a`<img src=x>\n# b"
    pipe.save_pretrained(folder)
    text = (folder / "README.md").read_text()
    assert "\n# `a <img src=x> # b`\n" in text
    assert "\n# b" not in text
