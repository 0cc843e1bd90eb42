import math

import numpy as np
import pytest
import soundfile
import torch
from tiny_models import papers_shape

from melody_hf import Timeline
from melody_hf.pipeline.melody import prompt_encoder
from melody_hf.prompts.embeddings import quantize_prompt
from melody_hf.sampling.windows import plan_windows


@pytest.mark.parametrize(
    ("seconds", "samples"), [(0.3, 7200), (7.3, 175_200), (25, 600_000), (1e-6, 1)]
)
def test_durations_are_exact(tiny, seconds, samples):
    out = tiny("harp", audio_duration=seconds)
    assert (out.audios.shape, out.audios.dtype, out.sample_rate) == (
        (1, 1, samples),
        np.float32,
        24_000,
    )


def test_a_seed_gives_the_same_clip_alone_and_in_a_batch(tiny, seeded):
    alone = tiny("harp", 12, generator=seeded(1)).audios[0]
    batch = tiny(
        ["a much longer prompt", "harp", "harp"], 12, generator=[seeded(1), seeded(1), seeded(2)]
    ).audios
    np.testing.assert_allclose(batch[1], alone, atol=1e-5)
    assert not np.allclose(batch[0], alone, atol=1e-3)
    assert not np.allclose(batch[2], alone, atol=1e-3)


def test_a_generator_covers_every_random_choice(tiny, seeded):
    state = torch.get_rng_state()
    tiny("harp", 1, generator=seeded(), loop=True)
    assert torch.equal(torch.get_rng_state(), state)


def test_the_recorded_seed_repeats_an_unseeded_clip(tiny, seeded):
    out = tiny("harp", 1)
    assert np.array_equal(tiny("harp", 1, generator=seeded(out.seeds[0])).audios, out.audios)


def test_continuation_moves_the_papers_window_by_63_tokens():
    assert list(plan_windows(0, 400, 0, 250, 187)) == [
        (0, 250, 0),
        (187, 63, 0),
        (187, 63, 0),
        (187, 24, 0),
    ]


@pytest.mark.parametrize("before", [0, 3, 250])
@pytest.mark.parametrize("count", [1, 176, 201, 900])
@pytest.mark.parametrize("context", [75, 187])
def test_windows_fit_and_only_the_last_looks_ahead(before, count, context):
    plan = list(plan_windows(before, count, 80, 250, context))
    assert sum(new for _, new, _ in plan) == count
    assert max(map(sum, plan)) <= 250
    assert [ahead for *_, ahead in plan] == [0] * (len(plan) - 1) + [50]
    assert all(kept >= 50 for kept, *_ in plan[1:])


def test_more_of_the_past_rounds_a_windows_length_up_as_far_as_there_is_any():
    assert list(plan_windows(250, 301, 0, 250, 25, step=25)) == [(25, 225, 0), (49, 76, 0)]
    assert list(plan_windows(30, 76, 0, 250, 25, step=25)) == [(30, 76, 0)]


def test_known_frames_stay_clean_and_guidance_shares_a_batch(tiny):
    calls = []
    tiny.dpd.register_forward_pre_hook(lambda _, inputs: calls.append(inputs[:2]))
    tiny("harp", 12, num_inference_steps=3)
    assert [len(sample) for sample, _ in calls] == [2] * 6
    (first, angles), (last, _) = calls[3], calls[5]
    assert angles.tolist() == pytest.approx([0] * 374 + [math.pi / 2] * 100)
    assert torch.equal(first[..., :374], last[..., :374])


def test_guidance_extrapolates_from_the_unconditional_velocity(tiny):
    seen = []
    tiny.dpd.register_forward_hook(lambda *call: seen.append(call[2].sample))
    latents = tiny(
        "harp", 2, num_inference_steps=1, guidance_scale=2.5, output_type="latent"
    ).audios
    guided, blank = seen[0]
    torch.testing.assert_close(latents[0], -(blank + 2.5 * (guided - blank)), atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    "option",
    [
        {"negative_prompt": "drums"},
        {"bpm": 77},
        {"guidance_scale": 1},
        {"lm_guidance_scale": 9},
        {"temperature": 0.1},
        {"top_k": 2},
        {"top_p": 0.2},
        {"num_inference_steps": 3},
        {"reference_audio": (8000, np.sin(np.arange(8000.0)))},
        {
            "callback_on_step_end": lambda pipe, step, angle, tensors: {
                "latents": tensors["latents"] / 2
            }
        },
    ],
    ids=lambda option: next(iter(option)),
)
def test_every_option_reaches_the_sound(tiny, seeded, option):
    assert not np.array_equal(
        tiny("harp", 1, generator=seeded()).audios,
        tiny("harp", 1, generator=seeded(), **option).audios,
    )


def test_a_blend_depends_only_on_its_proportions(tiny, seeded):
    prompts = [
        {"harp": 1, "drums": 3},
        {"harp": 0.25, "drums": 0.75},
        {"harp": 3, "drums": 1},
        {"harp": 2},
        "harp",
    ]
    clips = tiny(prompts, 1, generator=[seeded() for _ in prompts]).audios
    assert [np.array_equal(clips[i], clips[i + 1]) for i in range(4)] == [True, False, False, True]


def test_a_timeline_changes_the_music_only_from_its_time(tiny, seeded):
    prompts = [Timeline({0: "harp", 4: "drums"}), Timeline({0: "harp", 4: "flute"}), "harp"]
    drums, flute, _ = tiny(
        prompts, 8, generator=[seeded() for _ in prompts], output_type="latent"
    ).audios
    assert torch.equal(drums[:, :200], flute[:, :200])
    assert (drums[:, 200:] != flute[:, 200:]).any(0).all()


def test_waveforms_come_back_best_first_within_their_prompt(tiny, seeded):
    out = tiny(
        ["harp", "drums"], 1, num_waveforms_per_prompt=3, generator=[seeded(n) for n in range(6)]
    )
    assert (sorted(out.seeds[:3]), out.prompts) == ([0, 1, 2], ["harp"] * 3 + ["drums"] * 3)
    assert np.array_equal(out.audios[3], tiny("drums", 1, generator=seeded(out.seeds[3])).audios[0])
    encoder = prompt_encoder(tiny)
    scores = [
        float((encoder.audio(clip[0]) @ encoder.text("drums")).detach()) for clip in out.audios[3:]
    ]
    assert scores == sorted(scores, reverse=True)


@pytest.mark.parametrize(("text", "bpm"), [("house, 122,50 bpm", 122.5), ("jazz, tempo 92", 92)])
def test_a_tempo_in_the_prompt_is_played(tiny, text, bpm):
    assert tiny(text, 0.1).bpms == [bpm]


def test_a_timeline_that_starts_late_or_runs_over_warns(tiny, tune, recwarn):
    tiny.extend((24_000, tune(1)), Timeline({1: "rock"}), 0.5)  # it starts where the new music does
    assert not recwarn
    with pytest.warns(UserWarning, match="what to play before 5 s"):
        tiny(Timeline({5: "rock"}), 0.1)
    with pytest.warns(UserWarning, match="prompt at 5 s is never played"):
        tiny(Timeline({0: "harp", 5: "rock"}), 0.1)


def test_the_bpm_argument_outranks_the_prompt(tiny):
    assert tiny(["a, 90 bpm", "b"], 1, bpm=100).bpms == [100, 100]
    assert tiny("a, 90 bpm", 1).bpms == [90]


def test_loud_output_never_clips(tiny):
    tiny.vae.decoder.structure.bias.data += 20
    assert 0.9 < np.abs(tiny("harp", 1).audios).max() < 1


def test_non_finite_audio_is_an_error(tiny):
    for model in (tiny.vae.decoder.structure, tiny.dpd.output_projection):
        model.weight.data[0] = torch.nan
        with pytest.raises(FloatingPointError, match="non-finite"):
            tiny("harp", 1)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_stays_close(tiny, seeded, dtype, tune):
    def latents_and_sound():
        seen = []
        options = {
            "generator": seeded(),
            "callback_on_step_end": lambda *step: seen.append(step[-1]),
        }
        tiny.vary((24_000, tune(1)), strength=1, **options)
        decoded = tiny.vae.decoder(torch.randn(1, 8, 50, generator=seeded()).to(tiny.vae.dtype))
        return seen[-1]["latents"], decoded.detach()

    tokens = tiny.semantic_tokenizer.encode(torch.from_numpy(tune(1)))
    tiny.semantic_tokenizer.encode = lambda _: tokens  # rounding may tip a frame to another token
    quantized = tiny.mulan.quantize(tiny.encode_prompt("harp")[0])
    tiny.mulan.quantize = lambda _: quantized
    expected = latents_and_sound()
    tiny.to(dtype)
    for result, exact in zip(latents_and_sound(), expected, strict=True):
        assert 0 < (result - exact).norm() < 0.05 * (exact - exact.mean()).norm()


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_every_verb_runs_in_half_precision(tiny, dtype, tune):
    tiny.to(dtype)
    for out in (tiny("harp", 1), tiny.extend((24_000, tune(1)), seconds=1)):
        assert out.audios[..., -12_000:].std() > 1e-3


def test_model_offloading_gives_the_same_clip(tiny, seeded):
    expected = tiny("harp", 1, generator=seeded()).audios
    tiny.enable_model_cpu_offload(device="cpu")
    assert np.array_equal(tiny("harp", 1, generator=seeded()).audios, expected)


def test_the_papers_configuration_runs_every_verb(tiny, tune):
    papers_shape(tiny)
    assert tiny("techno, 128 bpm", 11).audios.shape == (1, 1, 264_000)
    assert tiny("harp", 1.5, loop=True).audios.shape == (1, 1, 36_000)
    assert tiny.inpaint((24_000, tune(2)), [(0.5, 1.9)]).audios.shape == (1, 1, 48_000)
    with pytest.raises(ValueError, match="no beat clock"):
        tiny("techno", bpm=128)


def test_a_saved_file_says_how_it_was_made(tiny, seeded, tmp_path):
    paths = tiny(["harp", "<b>é</b>"], 1, generator=[seeded(5), seeded(6)]).save(
        tmp_path / "a.flac"
    )
    assert [path.name for path in paths] == ["a-0.flac", "a-1.flac"]
    with soundfile.SoundFile(paths[1]) as file:
        assert (file.title, file.comment, file.frames) == ("<b>é</b>", "seed: 6", 24_000)


def test_a_prompt_longer_than_the_encoder_reads_warns(tiny):
    with pytest.warns(UserWarning, match="only the first 128"):
        tiny("harp " * 100, 0.1)


def test_components_that_do_not_belong_together_are_refused(tiny):
    tiny.dpd.register_to_config(trained_with={"vae": "0123"})
    with pytest.raises(ValueError, match="dpd was trained with another vae"):
        tiny("harp")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"prompt": " "}, "prompt is empty"),
        ({"prompt": None}, "prompt is empty"),
        ({"prompt": []}, "list of prompts is empty"),
        ({"prompt": "a" * 10_001}, "10,001 characters"),
        ({"prompt": 3}, "A prompt is a text"),
        ({"prompt": {0: "harp"}}, "Timeline"),
        ({"prompt": {"a": 1, "b": -1}}, "sum to more than zero"),
        ({"prompt": {"a": math.nan}}, "finite number"),
        *(
            ({"audio_duration": bad}, "audio_duration")
            for bad in (0, -1, math.nan, math.inf, 3601, "5")
        ),
        ({"num_inference_steps": 0}, "num_inference_steps"),
        ({"guidance_scale": math.nan}, "guidance_scale"),
        ({"top_p": 2}, "top_p"),
        ({"bpm": 0}, "bpm"),
        ({"generator": 7}, "manual_seed"),
        ({"generator": [torch.Generator()] * 2}, "a list of 1"),
        ({"negative_prompt": ["a", "b"]}, "negative_prompt"),
        ({"output_type": "wav"}, "output_type"),
        ({"loop": True, "audio_duration": 0.5}, "at least 1 second"),
    ],
)
def test_bad_input_is_named_before_any_sampling(tiny, arguments, message):
    tiny.dpd = tiny.vae = None
    with pytest.raises(ValueError, match=message):
        tiny(**{"prompt": "harp"} | arguments)


@pytest.mark.parametrize(
    ("share", "rows"), [(1, [2, 2, 2, 2]), (0.5, [2, 2, 1, 1]), (0, [1, 1, 1, 1])]
)
def test_only_the_first_steps_are_guided(tiny, share, rows):
    seen = []
    tiny.dpd.register_forward_pre_hook(lambda _, inputs: seen.append(len(inputs[0])))
    tiny("harp", 1, num_inference_steps=4, guided_share=share)
    assert seen == rows


def test_a_negative_prompt_is_taken_out_of_the_prompt(mini):
    encoder = prompt_encoder(mini)
    prompts, negatives = mini.encode_prompt(
        ["violin and piano"] * 3, [None, "violin", "violin and piano"]
    )
    plain, without, itself = (
        quantize_prompt(mini.mulan, {}, None, *pair).target
        for pair in zip(prompts, negatives, strict=True)
    )
    violin, piano = encoder.text("violin"), encoder.text("piano")
    assert without @ violin < 0.6 * (plain @ violin)
    assert without @ piano > 0.9 * (plain @ piano)
    torch.testing.assert_close(itself, plain)
