import numpy as np
import pytest
import soundfile
import torch

from melody_hf.analysis.beats import Beat
from melody_hf.models.clock import beat_class
from melody_hf.sampling import decoding


def level(samples):
    return 20 * np.log10(np.sqrt(np.mean(np.square(samples))))


@pytest.mark.parametrize(("rate", "channels"), [(24_000, 1), (44_100, 2), (8000, 3)])
def test_extend_keeps_the_input_and_matches_its_level(tiny, tune, rate, channels):
    clip = tune(3.017, rate, channels) / 7
    out = tiny.extend((rate, clip), seconds=2.5)
    assert (out.sample_rate, out.audios.shape) == (
        rate,
        (1, channels, clip.shape[1] + round(2.5 * rate)),
    )
    kept = clip.shape[1] - round(0.05 * rate)
    assert np.array_equal(out.audios[0, :, :kept], clip[:, :kept])
    for new, old in zip(out.audios[0, :, clip.shape[1] :], clip, strict=True):
        assert level(new) == pytest.approx(level(old), abs=3)


@pytest.mark.parametrize(
    "regions", [[(2, 4.5)], [(0, 1), (5, 6)], [(3, 3.01)], [(0, 6)], [(4, 5), (1, 2), (1.5, 2.5)]]
)
def test_inpaint_changes_only_its_regions(tiny, tune, regions):
    clip, time = tune(6, 44_100, 2), np.arange(6 * 44_100) / 44_100
    changed = (tiny.inpaint((44_100, clip), regions).audios[0] != clip).any(0)
    inside, near = (
        np.any([(time >= a - slack) & (time < b + slack) for a, b in regions], 0)
        for slack in (0, 0.05)
    )
    assert changed[inside].mean() > 0.99
    assert not changed[~near].any()


def test_inpaint_looks_at_both_sides_and_never_into_the_gap(tiny, tune, seeded):
    def fill(clip):
        return tiny.inpaint((24_000, clip), [(2, 3)], generator=seeded()).audios[
            0, 0, 48_000:72_000
        ]

    def spoiled(start, end):
        clip = tune(5)
        clip[:, start * 24_000 : end * 24_000] = clip[:, start * 24_000 : end * 24_000][:, ::-1]
        return clip

    expected = fill(tune(5))
    assert [
        np.array_equal(fill(spoiled(*span)), expected) for span in ((1, 2), (2, 3), (3, 4))
    ] == [False, True, False]


def test_the_work_does_not_grow_with_the_file(tiny, tune):
    def work(seconds):
        sizes = []
        models = (tiny.vae.encoder, tiny.semantic_tokenizer, tiny.mulan, tiny.dpd)
        hooks = [
            model.register_forward_pre_hook(lambda _, inputs: sizes.append(inputs[0].numel()))
            for model in models
        ]
        clip = (8000, tune(seconds, 8000))
        tiny.extend(clip, seconds=1)
        tiny.inpaint(clip, [(20, 21)])
        for hook in hooks:
            hook.remove()
        return sum(sizes)

    assert work(600) == work(60)


@pytest.mark.parametrize("verb", ["extend", "inpaint", "vary"])
@pytest.mark.parametrize("kind", ["int16", "float64 by columns", "silent", "0.2 s", "5 samples"])
def test_unusual_inputs_simply_work(tiny, tune, verb, kind):
    clip = {
        "int16": (tune(1)[0] * 32767).astype(np.int16),
        "float64 by columns": tune(1, channels=2).T.astype(np.float64),
        "silent": np.zeros(24_000),
        "0.2 s": tune(0.2)[0],
        "5 samples": tune(0.2)[0, 50:55],
    }[kind]
    options = {
        "extend": {"seconds": 1},
        "inpaint": {"regions": [(0, len(clip) / 48_000)]},
        "vary": {},
    }[verb]
    audios = getattr(tiny, verb)((24_000, clip), **options).audios
    assert audios.shape == (1, clip.ndim, len(clip) + 24_000 * (verb == "extend"))
    assert np.abs(audios).max() < 1


def test_vary_keeps_the_level_and_moves_further_with_strength(tiny, tune, seeded):
    clip, seen = tune(12, 16_000, 2) / 5, []

    def distance(strength):
        def keep(pipe, step, angle, tensors):
            seen.append(tensors["latents"])

        out = tiny.vary(
            (16_000, clip), strength=strength, generator=seeded(), callback_on_step_end=keep
        )
        assert out.audios.shape == (1, *clip.shape)
        assert level(out.audios) == pytest.approx(level(clip), abs=1)
        return float((seen[-1] - seen[3]).norm())

    assert distance(0) == 0 < distance(0.1) < distance(0.5) < distance(1)


def test_a_heard_tempo_is_doubled_when_the_lm_expects_that(tiny, tune):
    tiny.lm.beat_head.bias.data[beat_class(Beat(120))] = 50
    slow = np.repeat(tune(6), 2, -1)  # 60 bpm
    assert tiny.extend((24_000, slow), seconds=1).bpms == [pytest.approx(120, rel=0.01)]


def test_edits_take_batches(tiny, tune):
    out = tiny.inpaint(
        (24_000, tune(3)), [(0.5, 1), (2, 2.5)], [None, "harp"], num_waveforms_per_prompt=2
    )
    assert len({clip.tobytes() for clip in out.audios}) == 4


def test_an_output_does_not_overwrite_its_input_unless_asked(tiny, tune, tmp_path):
    path = tmp_path / "song.wav"
    soundfile.write(path, tune(1)[0], 24_000)
    out = tiny.extend(path, seconds=1)
    with pytest.raises(FileExistsError, match="overwrite_input"):
        out.save(tmp_path / "." / "song.wav")
    assert soundfile.info(path).frames == 24_000
    out.save(path, overwrite_input=True)
    assert soundfile.info(path).frames == 48_000


@pytest.mark.parametrize(
    ("regions", "message"),
    [
        ([(1, 0.5)], "start before"),
        ([(-1, 1)], "inside"),
        ([(1, 2.1)], "inside"),
        ([], "a list"),
        ((0, 1), "a list"),
    ],
)
def test_bad_regions_are_named(tiny, tune, regions, message):
    with pytest.raises(ValueError, match=message):
        tiny.inpaint((24_000, tune(2)), regions)


def test_bad_options_are_named(tiny, tune):
    with pytest.raises(ValueError, match="strength"):
        tiny.vary((24_000, tune(1)), strength=1.5)
    with pytest.raises(TypeError, match="temprature"):
        tiny.extend((24_000, tune(1)), temprature=1)


def test_new_latents_meet_the_known_ones_without_a_step(tiny, tune, monkeypatch):
    decoded = []
    tiny.vae.decoder.register_forward_pre_hook(lambda _, inputs: decoded.append(inputs[0][0]))
    for seconds in (0.02, decoding.EASE_SECONDS):  # over one frame, nothing is eased
        monkeypatch.setattr(decoding, "EASE_SECONDS", seconds)
        tiny.inpaint((24_000, tune(4)), [(1, 3)], generator=torch.Generator().manual_seed(0))
    raw, eased = (latents.unflatten(-1, (-1, 2)).mean(-1).diff().norm(dim=0) for latents in decoded)
    known = tiny.vae.config.decoder_context // 2
    for seam in (known - 1, -known):
        assert eased[seam] < 0.2 * raw[seam]
    assert torch.equal(raw[20:-20], eased[20:-20])
