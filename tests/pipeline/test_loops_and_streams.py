import itertools

import numpy as np
import pytest
import torch

from melody_hf.analysis.beats import Beat
from melody_hf.models.clock import BEAT_CLASSES, beat_class


@pytest.mark.parametrize(("seconds", "bpm"), [(10, 128), (4.1, 97), (1, 300)])
def test_a_loop_at_a_fixed_tempo_moves_its_length_to_whole_bars(tiny, seconds, bpm):
    tiny.lm.beat_head.bias.data[30] = 50  # a class in four
    beats = tiny("techno", seconds, bpm=bpm, loop=True).audios.shape[-1] / 24_000 * bpm / 60
    assert beats == pytest.approx(
        4 * max(round(seconds * bpm / 240), 2 if seconds == 1 else 1), abs=1e-3
    )


def test_a_loop_at_a_free_tempo_keeps_its_length(tiny):
    tiny.lm.beat_head.bias.data[40] = 50
    out = tiny("techno", 7.3, loop=True)
    assert out.audios.shape[-1] == 175_200
    assert 7.3 * out.bpms[0] / 240 == pytest.approx(4)


def test_each_loop_of_a_batch_has_whole_bars_of_its_own_metre(tiny, seeded, monkeypatch):
    metres = iter([4, 3])

    def beat_logits(prompt):
        logits = torch.zeros(1, BEAT_CLASSES)
        logits[0, beat_class(Beat(100, next(metres)))] = 50
        return logits

    monkeypatch.setattr(tiny.lm, "beat_logits", beat_logits)
    out = tiny(["rock", "waltz"], 5, bpm=100, loop=True)
    assert [loop.shape for loop in out.audios] == [(1, 2 * 4 * 14_400), (1, 3 * 3 * 14_400)]


def test_loops_at_different_tempi_are_what_each_would_be_alone(tiny, seeded):
    prompts = ["a, 90 bpm", "b, 100 bpm", "c"]
    batch = tiny(prompts, 3, loop=True, generator=[seeded(n) for n in range(3)]).audios
    for seed, (prompt, loop) in enumerate(zip(prompts, batch, strict=True)):
        alone = tiny(prompt, 3, loop=True, generator=seeded(seed)).audios[0]
        np.testing.assert_allclose(loop, alone, atol=1e-4)


def test_two_streams_do_not_disturb_each_other(tiny, seeded):
    alone = list(itertools.islice(tiny.stream("harp", generator=seeded()), 3))
    first, second = (
        tiny.stream("harp", generator=seeded()),
        tiny.stream("drums", num_inference_steps=3),
    )
    for expected in alone:
        second.steer("flute")
        next(second)
        assert np.array_equal(next(first), expected)


def test_steering_takes_effect_in_the_next_chunk(tiny, seeded):
    streams = [tiny.stream("harp", generator=seeded()) for _ in range(3)]
    for stream, prompt in zip(streams, ("drums", "drums", "flute"), strict=True):
        next(stream)
        stream.steer(prompt)
    drums, again, flute = map(next, streams)
    assert drums.shape == (1, 72_000)
    assert np.array_equal(drums, again)
    assert not np.array_equal(drums, flute)
    with pytest.raises(ValueError, match="empty"):
        streams[0].steer("")


def test_a_stream_keeps_only_one_window(tiny):
    stream, widths = tiny.stream("harp", chunk_seconds=5), []
    tiny.vae.decoder.register_forward_pre_hook(lambda _, inputs: widths.append(inputs[0].shape[-1]))
    for _ in range(5):
        next(stream)
    assert stream._sampler._recent.length == 250
    assert len(set(widths[1:])) == 1
