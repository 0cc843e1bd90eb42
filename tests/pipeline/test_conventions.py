"""What users of diffusers' pipelines expect."""

import base64
import inspect
import pydoc
import re

import numpy as np
import pytest
import torch
from diffusers import DDIMScheduler, DiffusionPipeline

from melody_hf import MeLoDyPipeline, Timeline
from melody_hf.audio.read import load_audio
from melody_hf.options import Options


@pytest.fixture
def play(tiny, seeded):
    def play(*arguments, pipe=tiny, **options):
        return pipe(*arguments, audio_duration=1, generator=seeded(), **options).audios

    return play


def test_embeddings_play_as_their_prompts_do(tiny, play, tune):
    prompts, reference = ["harp", {"flute": 2, "cello": 1}], (24_000, tune(1))
    embeds, negative = tiny.encode_prompt(prompts, "drums")
    assert (embeds.shape, negative.shape, tiny.encode_prompt("a")[1]) == ((2, 8), (1, 8), None)
    expected = play(prompts, negative_prompt="drums", reference_audio=reference)
    given = {"prompt_embeds": embeds, "reference_audio": reference}
    assert np.array_equal(play(**given, negative_prompt_embeds=negative), expected)
    assert not np.array_equal(play(**given), expected)


def test_embeddings_need_no_text_encoder_and_steer_edits_and_streams(tiny, tune, seeded):
    clip, embeds = (24_000, tune(1)), tiny.encode_prompt("harp")[0]
    extended = tiny.extend(clip, "harp", 1, generator=seeded()).audios
    chunk = next(tiny.stream("harp", 1, generator=seeded()))
    tiny.text_encoder = tiny.tokenizer = None
    options = {"prompt_embeds": embeds}
    assert np.array_equal(
        tiny.extend(clip, None, 1, generator=seeded(), **options).audios, extended
    )
    assert np.array_equal(next(tiny.stream(None, 1, generator=seeded(), **options)), chunk)
    with pytest.raises(ValueError, match="no text encoder"):
        tiny("harp")


def test_what_an_embedding_cannot_hold_is_named(tiny):
    with pytest.warns(UserWarning, match="bpm=90"):
        assert tiny.encode_prompt("harp, 90 bpm")[0].equal(tiny.encode_prompt("harp")[0])
    with pytest.raises(ValueError, match="Timeline"):
        tiny.encode_prompt(Timeline({0: "a", 1: "b"}))


def test_latents_are_the_noise_that_denoising_starts_from(tiny, seeded):
    noise, seen = torch.randn(2, 8, 600), []
    tiny.dpd.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0][0]))
    out = tiny(["a", "b"], 12, latents=noise, num_inference_steps=1, output_type="latent")
    assert out.audios.shape == noise.shape
    assert len(seen) == 4  # in any order, since the two rows are made side by side
    for part in (*noise[..., :500], *noise[..., 500:]):
        assert any(torch.equal(window[:, -part.shape[1] :], part) for window in seen)


def test_a_callback_gets_the_tensors_that_it_asks_for_and_may_change_the_prompt(tiny, play):
    seen, flute = [], tiny.encode_prompt("flute")[0]

    def callback(pipe, step, angle, tensors):
        seen.append((pipe, step, set(tensors)))
        return tensors | {"prompt_embeds": flute} if "prompt_embeds" in tensors else tensors

    plain = play("harp", callback_on_step_end=callback)
    names = ["prompt_embeds", "negative_prompt_embeds"]
    changed = play("harp", callback_on_step_end=callback, callback_on_step_end_tensor_inputs=names)
    assert seen == [(tiny, step, asked) for asked in ({"latents"}, set(names)) for step in (0, 1)]
    assert np.array_equal(plain, play("harp"))
    assert not np.array_equal(changed, plain)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prompt": "a", "prompt_embeds": torch.ones(1, 8)}, "not both"),
        ({"prompt_embeds": torch.ones(8)}, "shaped"),
        ({"prompt_embeds": torch.ones(1, 9)}, "9 wide"),
        ({"prompt": "a", "latents": torch.ones(1, 8, 49)}, r"\(1, 8, 50\)"),
        ({"prompt": "a", "latents": torch.ones(1, 8, 50), "loop": True}, "no latents"),
        ({"prompt": "a", "callback_on_step_end_tensor_inputs": ["noise"]}, "prompt_embeds"),
        ({"prompt": "a", "channels": 3}, "channels"),
        ({"prompt": "a", "sample_rate": 44.1}, "sample_rate"),
    ],
)
def test_bad_tensors_and_formats_are_named(play, options, message):
    with pytest.raises(ValueError, match=message):
        play(**options)


def test_a_pipeline_built_from_components_plays_the_same(tiny, mini, play):
    for pipe in (tiny, mini):
        twin = MeLoDyPipeline(**pipe.components)
        assert (twin.config.preset, twin.precision) == (pipe.config.preset, pipe.precision)
        assert np.array_equal(play("harp", pipe=twin), play("harp", pipe=pipe))
    assert MeLoDyPipeline(**tiny.components, preset="paper").config.defaults is None


def test_what_is_not_offered_says_what_to_use(tiny, tmp_path):
    tiny.save_pretrained(tmp_path)
    with pytest.raises(ValueError, match=r"melody_hf\.MeLoDyPipeline\.from_pretrained"):
        DiffusionPipeline.from_pretrained(tmp_path)
    with pytest.raises(NotImplementedError, match="enable_model_cpu_offload"):
        tiny.enable_sequential_cpu_offload(device="cpu")
    for device_map in ("auto", "abacus", {"lm": 0}):
        with pytest.raises(ValueError, match="device_map must name one"):
            MeLoDyPipeline.from_pretrained(tmp_path, device_map=device_map)
    assert MeLoDyPipeline.from_pretrained(tmp_path, device_map="cpu")("a", 0.1).audios.any()
    tiny.scheduler = DDIMScheduler()
    with pytest.raises(ValueError, match=r"DDIMScheduler.*AngleScheduler"):
        tiny("harp")


def test_a_notebook_shows_a_player_for_each_output(tiny):
    page = tiny(["<b>harp</b>", "flute"], 1)._repr_html_()
    sources = re.findall(r'<audio controls src="data:audio/mpeg;base64,(.*?)">', page)
    assert [load_audio({"bytes": base64.b64decode(s)}).seconds for s in sources] == [1, 1]
    assert "&lt;b&gt;harp" in page
    assert tiny("harp", 1, output_type="latent")._repr_html_() is None


@pytest.mark.parametrize("verb", ["__call__", "extend", "inpaint", "vary", "stream"])
def test_help_lists_and_explains_every_option(tiny, verb):
    parameters = inspect.signature(getattr(tiny, verb)).parameters
    assert parameters.keys() >= Options.__annotations__.keys()
    assert "options" not in parameters
    text = pydoc.render_doc(getattr(MeLoDyPipeline, verb))
    assert not [name for name in Options.__annotations__ if f"    {name}: " not in text]


@pytest.mark.parametrize("stored_encoder", [True, False])
def test_no_model_would_fetch_kernels_from_the_hub(tiny, mini, tmp_path, stored_encoder):
    tiny.save_pretrained(tmp_path)
    pipe = MeLoDyPipeline.from_pretrained(tmp_path) if stored_encoder else mini
    for name in ("text_encoder", "mulan", "semantic_tokenizer", "lm"):
        assert not getattr(pipe, name).use_kernels, name
