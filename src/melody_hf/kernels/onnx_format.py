"""The few messages of ONNX's format that our graphs need.

The `onnx` package writes them too, but every cold command would wait for its import. That took
1.3 s of processor time under Python 3.11 and 0.3 s under 3.13, on a machine where the pipeline's
took 9 s (`python -X importtime -c "import onnx"`). A test reads ours with it.
"""

import struct
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

EXTRA = "com.microsoft"  # the domain of ONNX Runtime's own operators
IR_VERSION, OPERATOR_SETS = 10, {"": 21, EXTRA: 1}
KINDS = {"float32": 1, "uint8": 2, "int8": 3, "int32": 6, "int64": 7}
Field = tuple[int, int | float | str | bytes]  # by its number in onnx.proto


def tensor(name: str, array: np.ndarray) -> bytes:
    dimensions = ((1, size) for size in array.shape)
    return _message(*dimensions, (2, KINDS[array.dtype.name]), (8, name), (9, array.tobytes()))


def value(name: str, kind: str) -> bytes:
    """An input or an output of a graph, of any shape."""
    return _message((1, name), (2, _message((1, _message((1, KINDS[kind]))))))


def node(
    operator: str,
    domain: str,
    inputs: Sequence[str],
    outputs: Sequence[str],
    options: Mapping[str, float],
) -> bytes:
    attributes = [
        _message((1, name), *([(2, x), (20, 1)] if isinstance(x, float) else [(3, x), (20, 2)]))
        for name, x in options.items()
    ]
    names = [*_each(1, inputs), *_each(2, outputs)]
    return _message(*names, (4, operator), *_each(5, attributes), (7, domain))


def model(
    nodes: list[bytes], constants: list[bytes], inputs: list[bytes], outputs: list[bytes]
) -> bytes:
    ends = [*_each(11, inputs), *_each(12, outputs)]
    graph = _message(*_each(1, nodes), (2, "melody"), *_each(5, constants), *ends)
    sets = [_message((1, domain), (2, version)) for domain, version in OPERATOR_SETS.items()]
    return _message((1, IR_VERSION), (7, graph), *_each(8, sets))


def _each(number: int, contents: Iterable[str | bytes]) -> list[Field]:
    return [(number, content) for content in contents]


def _message(*fields: Field) -> bytes:
    """In the wire format of Protocol Buffers."""
    parts = []
    for number, content in fields:
        if isinstance(content, int):
            parts += [_varint(8 * number), _varint(content % 2**64)]
        elif isinstance(content, float):
            parts += [_varint(8 * number + 5), struct.pack("<f", content)]
        else:
            data = content.encode() if isinstance(content, str) else content
            parts += [_varint(8 * number + 2), _varint(len(data)), data]
    return b"".join(parts)


def _varint(number: int) -> bytes:
    digits = bytearray()
    while number >= 128:
        number, low = divmod(number, 128)
        digits.append(128 + low)
    return bytes([*digits, number])
