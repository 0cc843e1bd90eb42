"""The LM's fast path against the model itself."""

import numpy as np
import onnx
import pytest
import torch
from peft import LoraConfig, inject_adapter_in_model
from tiny_models import shake

from melody_hf import Conditions, SemanticLM
from melody_hf.kernels import lm_runtime, onnx_format
from melody_hf.kernels.lm_runtime import RuntimeDecoder, open_decoder
from melody_hf.models.lm import SemanticLMConfig
from melody_hf.models.mulan import MuLanTokens
from melody_hf.presets import TINY


@pytest.fixture
def lm():
    torch.manual_seed(0)
    sizes = {"hidden_size": 32, "num_hidden_layers": 2, "intermediate_size": 80}
    return shake(SemanticLM(SemanticLMConfig(**TINY["lm"] | sizes)), 0.1)


@torch.no_grad()
def both_ways(lm, rows=2, ahead=0):
    """The logits of the model, and of the decoder token by token."""
    generator = torch.Generator().manual_seed(0)
    tokens = torch.randint(32, (4, 20), generator=generator)[:rows]
    vectors = torch.randn(4, 12, 8, generator=generator)[:rows] / 10
    prompt, gap = MuLanTokens(tokens[:, :12], vectors), torch.full((rows,), ahead)
    prefix = lm.embed_prefix(prompt)
    inputs, times = lm.arrange(tokens, prefix, lm.slot_offsets(prefix, None, 20), gap)
    decoder = open_decoder(lm, lm.positions(times), is_fast=True)
    assert isinstance(decoder, RuntimeDecoder)
    parts = inputs.split([13 + ahead] + [1] * (19 - ahead), 1)
    fast = torch.stack([decoder.advance(part) for part in parts], 1)
    return lm(tokens, Conditions(*prompt), gap).logits[:, : 20 - ahead], fast


@pytest.mark.parametrize("ahead", [0, 5])
def test_it_gives_the_models_logits(lm, ahead):
    torch.testing.assert_close(*both_ways(lm, ahead=ahead), atol=1e-4, rtol=0)


def test_in_8_bits_it_is_near_and_a_row_does_not_depend_on_its_batch(lm, monkeypatch):
    monkeypatch.setattr(lm_runtime, "EIGHT_BITS_FROM", 0)
    plain, fast = both_ways(lm)
    assert 1e-4 < (plain - fast).norm() / plain.norm() < 0.03
    assert torch.equal(both_ways(lm, rows=4)[1][:2], fast)


def test_it_follows_every_weight_and_a_live_lora(lm):
    both_ways(lm)
    for name, parameter in lm.named_parameters():
        if name.startswith(("llama.layers.1", "llama.norm", "head")):
            parameter.data += 0.05 * torch.randn_like(parameter)
            torch.testing.assert_close(*both_ways(lm), atol=1e-4, rtol=0, msg=name)
    config = LoraConfig(target_modules=["k_proj", "up_proj"], init_lora_weights=False)
    torch.testing.assert_close(*both_ways(inject_adapter_in_model(config, lm)), atol=1e-4, rtol=0)


@torch.no_grad()
def test_it_goes_back_and_refuses_to_overrun_its_cache(lm):
    inputs, positions = torch.randn(1, 14, 32), lm.positions(torch.arange(2)[None])
    expected, decoder = (open_decoder(lm, positions, is_fast) for is_fast in (False, True))
    decoder.advance(torch.cat([inputs[:, :5], -inputs[:, 5:]], 1))
    decoder.filled = 5
    torch.testing.assert_close(decoder.advance(inputs[:, 5:]), expected.advance(inputs))
    with pytest.raises(IndexError, match="14 slots"):
        decoder.advance(inputs[:, :1])


def test_onnx_reads_what_we_write():
    rng = np.random.default_rng(0)
    for kind in list(onnx_format.KINDS) * 10:
        array = rng.uniform(0, 200, rng.integers(1, 200, rng.integers(3))).astype(kind)
        options = {"whole": int(rng.integers(-(2**40), 2**40)), "real": 0.25}
        node = onnx_format.node("Add", "", ["é", "", "c"], ["y"], options)
        ends = [onnx_format.value("é", kind)], [onnx_format.value("y", kind)]
        content = onnx_format.model([node], [onnx_format.tensor("c", array)], *ends)
        graph = onnx.load_from_string(content).graph
        assert np.array_equal(onnx.numpy_helper.to_array(graph.initializer[0]), array)
        assert graph.node[0].input == ["é", "", "c"]
        read = {a.name: onnx.helper.get_attribute_value(a) for a in graph.node[0].attribute}
        assert read == options
