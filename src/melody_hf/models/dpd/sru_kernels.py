"""The equations of `sru.py`, and their gradients, in Triton.

A cell is one channel of one segment. A program takes `block` cells through all K steps of one
direction, and keeps their states in registers. All tensors are contiguous.
"""

import triton
import triton.language as tl
from triton.language import constexpr, tensor


@triton.jit
def _cells(cells: int, segments: int, steps: constexpr, size: constexpr, block: constexpr) -> tuple:
    """Which cells exist, their segments and channels, their first rows, and the rows in a step."""
    cell = tl.program_id(0).to(tl.int64) * block + tl.arange(0, block)
    segment, direction = cell // size, tl.program_id(1)
    first = (segment // segments * steps + direction * (steps - 1)) * segments + segment % segments
    return cell < cells, segment, cell % size, first, (1 - 2 * direction) * segments


@triton.jit
def _place(row: tensor, channel: tensor, parts: constexpr, size: constexpr) -> tensor:
    """In a tensor whose rows hold so many `parts` of `size` channels for each direction."""
    return (2 * row + tl.program_id(1)) * (parts * size) + channel


@triton.jit
def _read(address: tensor, exists: tensor) -> tensor:
    return tl.load(address, exists, 0.0).to(tl.float32)


@triton.jit
def _gates(
    projected: tensor, peepholes: tensor, before: tensor, exists: tensor, size: constexpr
) -> tuple:
    """W x, f and r."""
    forget = _read(projected + size, exists) + _read(peepholes, exists) * before
    reset = _read(projected + 2 * size, exists) + _read(peepholes + size, exists) * before
    return _read(projected, exists), tl.sigmoid(forget), tl.sigmoid(reset)


@triton.jit
def forward(
    highway: tensor,
    projected: tensor,
    peepholes: tensor,
    outputs: tensor,
    states: tensor,
    cells: int,
    segments: int,
    steps: constexpr,
    size: constexpr,
    block: constexpr,
) -> None:
    exists, _, channel, first, stride = _cells(cells, segments, steps, size, block)
    peepholes += _place(0, channel, 2, size)
    state = tl.zeros([block], tl.float32)
    for step in range(steps):
        row = first + step * stride
        own, wide = _place(row, channel, 1, size), _place(row, channel, 3, size)
        candidate, forget, reset = _gates(projected + wide, peepholes, state, exists, size)
        state = forget * state + (1 - forget) * candidate
        tl.store(states + own, state, exists)
        tl.store(outputs + own, reset * state + (1 - reset) * _read(highway + own, exists), exists)


@triton.jit
def backward(
    highway: tensor,
    projected: tensor,
    peepholes: tensor,
    states: tensor,
    gradients: tensor,
    to_projected: tensor,
    to_highway: tensor,
    to_peepholes: tensor,
    cells: int,
    segments: int,
    steps: constexpr,
    size: constexpr,
    block: constexpr,
) -> None:
    exists, segment, channel, first, stride = _cells(cells, segments, steps, size, block)
    peepholes += _place(0, channel, 2, size)
    to_state = tl.zeros([block], tl.float32)
    to_forget_peephole, to_reset_peephole = to_state, to_state
    for later_steps in range(steps):
        step = steps - 1 - later_steps
        row = first + step * stride
        own, wide = _place(row, channel, 1, size), _place(row, channel, 3, size)
        before = _read(states + _place(row - stride, channel, 1, size), exists & (step > 0))
        candidate, forget, reset = _gates(projected + wide, peepholes, before, exists, size)
        state, to_output = (
            forget * before + (1 - forget) * candidate,
            _read(gradients + own, exists),
        )
        to_state += to_output * reset
        to_forget = to_state * (before - candidate) * forget * (1 - forget)
        to_reset = to_output * (state - _read(highway + own, exists)) * reset * (1 - reset)
        tl.store(to_highway + own, to_output * (1 - reset), exists)
        tl.store(to_projected + wide, to_state * (1 - forget), exists)
        tl.store(to_projected + wide + size, to_forget, exists)
        tl.store(to_projected + wide + 2 * size, to_reset, exists)
        to_forget_peephole += to_forget * before
        to_reset_peephole += to_reset * before
        to_state = to_state * forget + to_forget * _read(peepholes, exists)
        to_state += to_reset * _read(peepholes + size, exists)
    to_peepholes += _place(segment, channel, 2, size)
    tl.store(to_peepholes, to_forget_peephole, exists)
    tl.store(to_peepholes + size, to_reset_peephole, exists)
