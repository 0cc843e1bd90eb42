"""The LM's step as one call of ONNX Runtime, in place of a hundred tiny ones of torch."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from melody_hf.attention import Rotation
from melody_hf.kernels.graphs import Graph, kept, suits_runtime
from melody_hf.kernels.lm_decoder import Decoder, matrices_of
from melody_hf.kernels.onnx_format import EXTRA
from melody_hf.kernels.products import weight_of
from melody_hf.models.lm.model import SemanticLM
from melody_hf.models.sentences import SentenceModel

Model = SemanticLM | SentenceModel
# In weights. A step takes as long as reading them does, unless they fit the processor's cache.
EIGHT_BITS_FROM, THREADS_FROM = 4e6, 20e6


def open_decoder(lm: Model, positions: Rotation, is_fast: bool) -> "Decoder | RuntimeDecoder":
    """All rows have the same `positions`."""
    fits = suits_runtime(lm.head.weight) and positions[0].shape[-1] % 16 == 0
    return RuntimeDecoder(lm, positions) if is_fast and fits else Decoder(lm, positions)


class RuntimeDecoder:
    """Does what `Decoder` does."""

    def __init__(self, lm: Model, positions: Rotation) -> None:
        linears = [m for name, m in lm.llama.layers.named_modules() if name.endswith("_proj")]
        gains = [p for name, p in lm.llama.named_parameters() if name.endswith("norm.weight")]
        weights = [*map(weight_of, linears), *gains, weight_of(lm.head)]
        self.session = kept(lm, weights, lambda: _step_of(lm))
        self.binding, self.filled = self.session.io_binding(), 0
        batch, slots, size = positions[0].shape
        layers, heads = lm.config.num_hidden_layers, lm.config.num_attention_heads
        # The runtime holds only their addresses.
        self.cos, self.sin = (part[0, :, : size // 2].contiguous().numpy() for part in positions)
        self.cache = np.zeros((2 * layers, batch, heads, slots, size), np.float32)
        self.last_slots, self.length = np.zeros(batch, np.int32), np.zeros(1, np.int32)
        self.logits = np.zeros((batch, 1, len(lm.head.weight)), np.float32)
        self.inputs = np.zeros(0, np.float32)
        for name in ("cos", "sin", "last_slots", "length"):
            self.binding.bind_input(name, *_place(getattr(self, name)))
        for number, own in enumerate(self.cache):  # each grows in place
            self.binding.bind_input(f"past {number}", *_place(own))
            self.binding.bind_output(f"present {number}", *_place(own))
        self.binding.bind_output("logits", *_place(self.logits))

    def advance(self, inputs: Tensor) -> Tensor:
        """Logits (B, V) after `inputs` (B, T, hidden). Lower `filled` to go back."""
        self.filled += inputs.shape[1]
        if self.filled > len(self.cos):
            raise IndexError(f"The decoder has {len(self.cos)} slots, and they are full.")
        self.length[0], self.last_slots[:] = self.filled, self.filled - 1
        if inputs.shape != self.inputs.shape:
            self.inputs = np.zeros(inputs.shape, np.float32)
            self.binding.bind_input("inputs", *_place(self.inputs))
        self.inputs[:] = inputs.numpy(force=True)
        self.session.run_with_iobinding(self.binding)
        return torch.from_numpy(self.logits[:, 0].copy())


def _place(array: np.ndarray) -> tuple[Any, ...]:
    return "cpu", 0, array.dtype, array.shape, array.ctypes.data


@torch.no_grad()
def _step_of(lm: Model) -> Any:
    graph, heads = Graph(), lm.config.num_attention_heads
    size = sum(parameter.numel() for parameter in lm.llama.layers.parameters())
    in_8_bits, norm = size >= EIGHT_BITS_FROM, lm.llama.norm

    def normalised(x: str, gain: str) -> str:
        return graph.add("SimplifiedLayerNormalization", x, gain, epsilon=norm.variance_epsilon)

    # The matrices hold the norms' gains, and take unit vectors.
    hidden, unit = "inputs", graph.constant(torch.full_like(norm.weight, len(norm.weight) ** -0.5))
    caches = range(2 * len(lm.llama.layers))
    for number, layer in enumerate(lm.llama.layers):
        to_qkv, to_out, to_inner, from_inner = matrices_of(layer)
        own = caches[2 * number : 2 * number + 2]
        read = graph.add(
            "GroupQueryAttention",
            graph.linear(normalised(hidden, unit), to_qkv, in_8_bits),
            *("", ""),  # the keys and values lie beside the queries
            *(f"past {each}" for each in own),
            *("last_slots", "length", "cos", "sin"),
            outputs=[graph.name(), *(f"present {each}" for each in own)],
            domain=EXTRA,
            num_heads=heads,
            kv_num_heads=heads,
            do_rotary=1,
        )
        hidden = graph.add("Add", hidden, graph.linear(read, to_out, in_8_bits))
        both, inner = graph.linear(normalised(hidden, unit), to_inner, in_8_bits), graph.name()
        gate = graph.add("Split", both, outputs=[graph.name(), inner], axis=-1, num_outputs=2)
        gated = graph.add("Mul", graph.add("QuickGelu", gate, domain=EXTRA, alpha=1.0), inner)
        hidden = graph.add("Add", hidden, graph.linear(gated, from_inner, in_8_bits))
    last = graph.add("Gather", hidden, graph.constant(np.array([-1])), axis=1)
    last = normalised(last, graph.constant(norm.weight))
    graph.linear(last, weight_of(lm.head), in_8_bits, "logits")
    return graph.session(
        ["inputs", "cos", "sin", *(f"past {each}" for each in caches)],
        ["last_slots", "length"],
        ["logits", *(f"present {each}" for each in caches)],
        threads=torch.get_num_threads() if size >= THREADS_FROM else 1,
    )
