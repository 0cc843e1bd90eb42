from concurrent.futures import ThreadPoolExecutor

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


def test_a_recipe_names_a_lora_that_was_fused_and_unloaded(tiny, lora):
    tiny.load_lora_weights(lora[0], "a")
    tiny.set_adapters("a", 0.5)
    tiny.fuse_lora(lora_scale=0.5)
    tiny.unload_lora_weights()
    assert tiny("harp", 1).recipes[0]["loras"] == {"lora": 0.25}
    tiny.load_lora_weights(lora[0], "a")
    assert tiny.snapshot().loras == {"lora": 0.25, "lora (2)": 1.0}


def test_a_snapshot_lists_only_what_sounds(tiny, lora):
    tiny.load_lora_weights(lora[0], "a")
    tiny.disable_lora()
    assert tiny.snapshot().loras == {}
    tiny.enable_lora()
    tiny.set_adapters("a", {"lm": 0.5, "dpd": 1.0})
    assert tiny.snapshot().loras == {"lora (dpd)": 1.0, "lora (lm)": 0.5}
    tiny.fuse_lora()
    tiny.unfuse_lora()
    tiny.fuse_lora(["lm"])
    tiny.unload_lora_weights()
    assert tiny.snapshot().loras == {"lora (lm)": 0.5}


def test_a_saved_fused_model_does_not_pass_for_a_shipped_one(tiny, lora, tmp_path):
    tiny.load_lora_weights(lora[0])
    tiny.fuse_lora()
    tiny.unload_lora_weights()
    tiny.save_pretrained(tmp_path / "melody-small")
    saved = MeLoDyPipeline.from_pretrained(tmp_path / "melody-small")
    assert saved("harp", 1).recipes[0]["model"] == "./melody-small"
    assert saved.snapshot().is_adapted


def test_a_fused_lora_is_taken_out_again_before_it_is_changed(tiny, lora, latents):
    plain = latents(tiny)
    tiny.load_lora_weights(lora[0], "a")
    tiny.fuse_lora()
    with pytest.warns(UserWarning, match="unload_lora_weights"):
        tiny.disable_lora()
    assert tiny.snapshot().loras == {}
    np.testing.assert_allclose(latents(tiny), plain, atol=1e-3)
    tiny.fuse_lora()
    assert tiny.snapshot().loras == {"lora": 1.0}
    np.testing.assert_allclose(latents(tiny), lora[1], atol=1e-3)


CHANGES = {
    "load": lambda pipe, folder: pipe.load_lora_weights(folder, "b"),
    "weigh": lambda pipe, folder: pipe.set_adapters("a", 3.0),
    "disable": lambda pipe, folder: pipe.disable_lora(),
    "unload": lambda pipe, folder: pipe.unload_lora_weights(),
    "fuse": lambda pipe, folder: pipe.fuse_lora(lora_scale=3.0),
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_a_change_from_another_thread_leaves_a_running_generation_alone(tiny, lora, seeded, change):
    def generate(callback):
        options = {"num_inference_steps": 2, "callback_on_step_end": callback}
        return tiny("harp", 1, generator=seeded(), **options)

    def change_at_the_first_step(pipe, step, angle, tensors):
        if step == 0:
            with ThreadPoolExecutor(1) as pool:
                pool.submit(change, tiny, lora[0]).result(timeout=60)

    tiny.load_lora_weights(lora[0], "a")
    tiny.set_adapters("a", 0.5)
    expected = generate(lambda *arguments: None)
    disturbed = generate(change_at_the_first_step)
    assert np.array_equal(disturbed.audios, expected.audios)
    assert disturbed.recipes == expected.recipes
    assert not np.array_equal(generate(lambda *arguments: None).audios, expected.audios)


def test_a_stream_keeps_the_loras_that_it_began_with(tiny, lora, seeded):
    plain = tiny.stream("harp", 1, generator=seeded(), num_inference_steps=2)
    expected = [next(plain) for _ in range(3)]
    stream = tiny.stream("harp", 1, generator=seeded(), num_inference_steps=2)
    chunks = [next(stream)]
    tiny.load_lora_weights(lora[0])
    tiny.fuse_lora()
    chunks += [next(stream), next(stream)]
    assert np.array_equal(np.hstack(chunks), np.hstack(expected))
