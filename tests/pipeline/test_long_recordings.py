"""Edits of recordings that are kept in temporary files."""

import hashlib
import tracemalloc

import numpy as np
import pytest
import soundfile
import torch

from melody_hf import Plan, Section
from melody_hf.audio.markup import Markup
from melody_hf.audio.read import load_audio
from melody_hf.audio.write import write_audio
from melody_hf.planning.pieces import _check_playable

EDITS = {
    "extend": {"seconds": 1},
    "extend at the start": {"seconds": 1, "side": "start"},
    "extend twice": {"seconds": 1, "num_waveforms_per_prompt": 2},
    "inpaint": {"regions": [(0.5, 1), (2, 2.5)]},
    "inpaint to a format": {"regions": [(1, 2)], "sample_rate": 16_000, "channels": 1},
    "inpaint to a loudness": {"regions": [(1, 2)], "loudness": -20},
    "vary": {},
}


def edit(pipe, name, source, **options):
    return getattr(pipe, name.split()[0])(source, **EDITS[name], **options)


def most_memory(work):
    """That NumPy and Python take."""
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", EDITS)
def test_the_result_is_the_same_array_as_in_memory(planned, tune, seeded, request, name):
    clip = 44_100, tune(3, 44_100, 2)
    expected = edit(planned, name, clip, generator=seeded())
    request.getfixturevalue("all_is_long")
    out = edit(planned, name, clip, generator=seeded())
    np.testing.assert_array_equal(out.audios, expected.audios, strict=True)
    digest = hashlib.sha256(out.audios[0].tobytes()).hexdigest()
    assert out.recipes[0]["fingerprint"] == digest[:16]


@pytest.mark.parametrize("name", [name for name in EDITS if name != "vary"])
def test_an_edit_and_its_save_never_copy_the_input(tiny, tune, tmp_path, all_is_long, name):
    """The context of a gap has a fixed size, and here it is most of the memory."""
    samples = np.tile(tune(4, 8000, 2), 250)
    soundfile.write(path := tmp_path / "in.wav", samples.T, 8000)
    edit(tiny, name, (8000, samples[:, :24_000]))  # which imports all that it needs
    most = most_memory(lambda: edit(tiny, name, path).save(tmp_path / "out.wav"))
    assert most < samples.nbytes * (1.5 if "loudness" in name else 0.5)


def test_a_variation_holds_only_the_codecs_samples(planned, tune, all_is_long, monkeypatch):
    monkeypatch.setattr("melody_hf.sampling.tone.MOST_BLOCKS", 20)
    clip = 192_000, np.tile(tune(1, 192_000, 2), 30)
    assert most_memory(lambda: planned.vary(clip, strength=0)) < clip[1].nbytes


def test_a_recording_is_encoded_in_parts_as_it_is_whole(tiny, tune, seeded, monkeypatch):
    def noised_latents():
        seen = []
        hook = tiny.dpd.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0]))
        tiny.vary((24_000, tune(21)), strength=0.01, generator=seeded(), num_inference_steps=1)
        hook.remove()
        return torch.cat(seen, -1)

    whole = noised_latents()
    monkeypatch.setattr("melody_hf.sampling.listening.TOKENS_AT_ONCE", 200)
    torch.testing.assert_close(noised_latents(), whole, atol=1e-3, rtol=0)


@pytest.mark.parametrize("suffix", ["wav", "flac"])
def test_an_edit_outlives_its_input_and_may_replace_it(tiny, tmp_path, all_is_long, suffix):
    samples = np.random.default_rng(0).integers(-9000, 9000, (2, 80_000)) / 2**15
    markup = Markup({"artist": "Zoë"}, loop=(1.0, 4.0), markers=((2.0, "verse"),))
    write_audio(path := tmp_path / f"in.{suffix}", samples, 16_000, markup)
    out = tiny.extend(path, seconds=1, side="start")
    for _ in range(2):
        out.save(path, overwrite_input=True)
        saved, _, kept = load_audio(path)
        np.testing.assert_array_equal(saved[:, 17_000:], samples[:, 1000:])
        assert (kept.tags["artist"], kept.loop, kept.markers) == ("Zoë", (2, 5), ((3, "verse"),))
    path.unlink()
    np.testing.assert_array_equal(out.audios[0, :, 17_000:], samples[:, 1000:])


def test_an_hour_can_be_followed_though_its_tempo_is_rounded():
    hour = [Section("A", 60)] * 30
    _check_playable(Plan(119.999, "C", "4/4", hour), None, False)
    with pytest.raises(ValueError, match="at most 3600 seconds"):
        _check_playable(Plan(119.9, "C", "4/4", hour), None, False)
