import math
from dataclasses import replace

import pytest
import torch

from melody_hf import Conditions, DualPathDiffusionModel
from melody_hf.models.dpd.model import AngleEmbedding
from melody_hf.models.dpd.segments import (
    merge_segments,
    overlap_add,
    repeat_segments,
    sandglass_stride,
    segment,
)
from melody_hf.models.dpd.sru import SRULayer

SMALL = {
    "latent_channels": 4,
    "hidden_size": 16,
    "num_blocks": 3,
    "num_heads": 2,
    "feed_forward_size": 16,
}
SMALL |= {"sru_size": 6, "segment_size": 8, "vocab_size": 10, "frames_per_token": 3}
ADDITIONS = {"aligned_tokens": True, "style_size": 5, "beat_clock": True}


def plain_sru(layer, x):
    """The published equations, one step at a time."""
    outputs = []
    weights, highways = layer.projection(x).chunk(6, -1), layer.highway(x).chunk(2, -1)
    for direction in (0, 1):
        w, w_f, w_r = weights[3 * direction : 3 * direction + 3]
        v_f, v_r = layer.peepholes[direction]
        c, h = torch.zeros_like(w[:, 0]), {}
        for t in sorted(range(x.shape[1]), reverse=direction == 1):
            f, r = torch.sigmoid(w_f[:, t] + v_f * c), torch.sigmoid(w_r[:, t] + v_r * c)
            c = f * c + (1 - f) * w[:, t]
            h[t] = r * c + (1 - r) * highways[direction][:, t]
        outputs.append(torch.stack([h[t] for t in sorted(h)], 1))
    return torch.cat(outputs, -1)


@pytest.mark.parametrize("input_size", [6, 5])
def test_the_sru_is_the_published_recurrence_in_values_and_gradients(input_size):
    layer = SRULayer(input_size, 3).double()
    x = torch.randn(2, 7, 4, input_size, dtype=torch.float64, requires_grad=True)
    ours, plain = layer(x), plain_sru(layer, x)
    torch.testing.assert_close(ours, plain)
    towards, inputs = torch.randn_like(ours), [x, *layer.parameters()]
    torch.testing.assert_close(
        torch.autograd.grad(ours, inputs, towards), torch.autograd.grad(plain, inputs, towards)
    )


def test_2500_frames_make_80_segments():
    assert segment(torch.zeros(1, 2500, 1), 64).shape == (1, 64, 80, 1)


@pytest.mark.parametrize("frames", [1, 8, 13, 100])
def test_every_frame_is_in_two_segments(frames):
    x = torch.randn(2, frames, 3)
    torch.testing.assert_close(overlap_add(segment(x, 8), frames), 2 * x)


def test_the_sandglass_is_narrowest_in_the_middle():
    widths = [
        merge_segments(torch.zeros(1, 64, 2, 1), sandglass_stride(i, 8)).shape[1]
        for i in range(1, 9)
    ]
    assert widths == [64, 32, 16, 8, 8, 16, 32, 64]


def test_merging_averages_half_overlapping_columns_and_repeating_restores_the_width():
    merged = merge_segments(torch.arange(1.0, 7).view(1, 6, 1, 1), 2)
    assert merged.flatten().tolist() == [2.5, 4.5, 2.75]
    assert repeat_segments(merged, 2, 6).flatten().tolist() == [2.5, 2.5, 4.5, 4.5, 2.75, 2.75]


def test_the_angle_embedding_runs_from_one_vector_to_the_other():
    embedding = AngleEmbedding(8)
    ends = embedding.mlp(torch.stack([embedding.start, embedding.end]))
    torch.testing.assert_close(embedding(torch.tensor([0, math.pi / 2])), ends)


@pytest.fixture(params=[{}, ADDITIONS], ids=["paper", "mini"])
def model(request, shake):
    return shake(DualPathDiffusionModel(**SMALL, **request.param))


@pytest.fixture
def inputs():
    clock = torch.tensor([[0.0, 2, 4]] * 3)
    sample, angles, tokens = torch.randn(3, 4, 21), torch.rand(3, 21), torch.randint(10, (3, 7))
    return sample, angles, tokens, Conditions(vectors=torch.randn(3, 1, 5), clock=clock)


def test_unconditional_rows_see_neither_tokens_nor_style(model, inputs):
    sample, angles, tokens, conditions = inputs
    conditions = replace(conditions, conditioned=torch.tensor([False, True, False]))
    other_style = replace(conditions, vectors=-conditions.vectors)
    first = model(sample, angles, tokens, conditions).sample
    second = model(sample, angles, (tokens + 1) % 10, other_style).sample
    assert [torch.equal(a, b) for a, b in zip(first, second, strict=True)] == [True, False, True]


def test_a_mixed_batch_equals_its_rows_alone(model, inputs):
    *tensors, conditions = inputs
    conditions = replace(conditions, conditioned=torch.tensor([False, True, True]))
    rows = torch.arange(3).split(1)
    alone = [model(*(x[row] for x in tensors), conditions.rows(row)).sample for row in rows]
    torch.testing.assert_close(model(*tensors, conditions).sample, torch.cat(alone))


def test_training_and_sampling_attention_agree(model, inputs):
    with torch.no_grad():
        fused = model(*inputs[:2], model.condition(*inputs[2:])).sample
    torch.testing.assert_close(model(*inputs).sample, fused)


def test_each_frame_has_its_own_angle(model, inputs):
    sample, angles, *rest = inputs
    other = angles.clone()
    other[:, 10] += 1
    change = (
        (model(sample, angles, *rest).sample - model(sample, other, *rest).sample).abs().sum((0, 1))
    )
    assert change.argmax() == 10


def test_blocks_start_near_the_identity(inputs):
    def likeness(near_identity):
        model, seen = DualPathDiffusionModel(**SMALL, near_identity=near_identity), []
        model.blocks[1].register_forward_hook(
            lambda _, given, result: seen.extend([given[0], result])
        )
        model(*inputs[:3])
        return torch.cosine_similarity(*seen, dim=-1).mean()

    assert likeness(True) > 0.98 > 0.85 > likeness(False)
