import numpy as np
import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file

from melody_hf import MeLoDyPipeline
from melody_hf.storage.lora import TARGETS, WEIGHT_NAME, add_adapter


@pytest.fixture
def latents(seeded):
    return lambda pipe: pipe("harp", 1, generator=seeded(), output_type="latent").audios.numpy()


@pytest.fixture
def lora(tiny, latents, tmp_path):
    """A folder with a LoRA, and what the pipeline made with it."""
    for component, targets in TARGETS.items():
        add_adapter(getattr(tiny, component), "new", 2, 6, targets)
        for name, parameter in getattr(tiny, component).named_parameters():
            if "lora_B" in name:
                torch.nn.init.normal_(parameter, std=0.05)
    tiny.save_lora_weights(tmp_path / "lora")
    expected = latents(tiny)
    tiny.unload_lora_weights()
    return tmp_path / "lora", expected


def test_loading_applies_a_lora_and_unloading_restores_the_output_exactly(tiny, lora, latents):
    plain = latents(tiny)
    tiny.load_lora_weights(lora[0])
    assert np.array_equal(latents(tiny), lora[1])
    assert not np.allclose(plain, lora[1], atol=0.01)
    tiny.unload_lora_weights()
    assert np.array_equal(latents(tiny), plain)


def test_adapters_are_weighted_and_add_up(tiny, lora, latents):
    plain = latents(tiny)
    tiny.load_lora_weights(lora[0], "a")
    tiny.load_lora_weights(lora[0] / WEIGHT_NAME, "b")
    tiny.set_adapters(["a", "b"], [0.25, 0.75])
    np.testing.assert_allclose(latents(tiny), lora[1], atol=1e-3)
    tiny.set_adapters("a", 0.0)
    np.testing.assert_allclose(latents(tiny), plain, atol=1e-5)


def test_a_fused_lora_is_saved_with_the_pipeline_and_a_live_one_is_refused(
    tiny, lora, latents, tmp_path
):
    tiny.load_lora_weights(lora[0])
    with pytest.raises(ValueError, match="fuse_lora"):
        tiny.save_pretrained(tmp_path / "live")
    tiny.fuse_lora()
    tiny.unload_lora_weights()
    tiny.save_pretrained(tmp_path / "fused")
    np.testing.assert_allclose(
        latents(MeLoDyPipeline.from_pretrained(tmp_path / "fused", dtype=torch.float32)),
        lora[1],
        atol=1e-3,
    )


def test_loras_that_cannot_work_are_refused_and_leave_no_trace(tiny, lora, latents, tmp_path):
    plain, path = latents(tiny), lora[0] / WEIGHT_NAME
    tensors, metadata = load_file(path), safe_open(path, "pt").metadata()
    cases = {
        "does not fit": (
            {key.removeprefix("dpd."): value for key, value in tensors.items()},
            metadata,
        ),
        "format version 2": (tensors, metadata | {"format_version": "2"}),
        "another vae": (tensors, metadata | {"trained_with": '{"vae": "0123"}'}),
        "not a MeLoDy LoRA": (tensors, None),
    }
    for message, (bad_tensors, bad_metadata) in cases.items():
        save_file(bad_tensors, tmp_path / "bad.safetensors", bad_metadata)
        with pytest.raises((ValueError, OSError), match=message):
            tiny.load_lora_weights(tmp_path / "bad.safetensors")
        assert np.array_equal(latents(tiny), plain)
    with pytest.raises(FileNotFoundError, match="no LoRA"):
        tiny.load_lora_weights(tmp_path / "missing")
