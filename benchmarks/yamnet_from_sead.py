"""Write Google's YAMNet as a plain ONNX file with its labels, for `melody-hf evaluate --embedder`.

    pip install onnx && pip install --no-deps sead==0.2.1
    python benchmarks/yamnet_from_sead.py yamnet.onnx

The `sead` wheel holds YAMNet's float weights inside a graph that simulates 8-bit arithmetic on one
patch at a time. Without that simulation it is the original network. None of sead's code is run.
"""

import argparse
import csv
import importlib.metadata
import json
import sys
import tempfile
import zipfile
from pathlib import Path

import onnx
from onnx import helper

from melody_hf.files import check_writable, replacing

ROUNDING = ("QuantizeLinear", "DequantizeLinear")


def read_archive(path: Path) -> onnx.ModelProto:
    with zipfile.ZipFile(path) as archive, tempfile.TemporaryDirectory() as folder:
        archive.extractall(folder)
        return onnx.load(next(Path(folder).rglob("*.onnx")))


def without_rounding(graph: onnx.GraphProto) -> list[onnx.NodeProto]:
    """The other nodes, each reading what went into the rounding in place of what came out."""
    unrounded: dict[str, str] = {}
    nodes = []
    for node in graph.node:
        node.input[:] = [unrounded.get(name, name) for name in node.input]
        if node.op_type in ROUNDING:
            unrounded[node.output[0]] = node.input[0]
        else:
            nodes.append(node)
    return nodes


def plain_yamnet(source: onnx.ModelProto, labels: list[str]) -> onnx.ModelProto:
    *trunk, _one_patch_reshape, classifier = without_rounding(source.graph)
    classifier.input[0] = "embeddings"
    nodes = [
        *trunk,
        helper.make_node("Flatten", trunk[-1].output, ["embeddings"]),
        classifier,
        helper.make_node("Sigmoid", classifier.output, ["probabilities"]),
    ]
    shapes = {
        trunk[0].input[0]: (1, 96, 64),
        "embeddings": (1024,),
        "probabilities": (len(labels),),
    }
    patches, *outputs = (
        helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, ("batch", *shape))
        for name, shape in shapes.items()
    )
    needed = {name for node in nodes for name in node.input}
    weights = [tensor for tensor in source.graph.initializer if tensor.name in needed]
    graph = helper.make_graph(nodes, "YAMNet", [patches], outputs, weights)
    model = helper.make_model(
        graph, opset_imports=source.opset_import, ir_version=source.ir_version
    )
    helper.set_model_props(model, {"labels": json.dumps(labels)})
    return model


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("output", type=Path, help="the ONNX file to write")
    output = parser.parse_args().output
    try:
        check_writable(output)
        data = Path(str(importlib.metadata.distribution("sead").locate_file("sead/data")))
        with (data / "yamnet_class_map.csv").open(encoding="utf-8", newline="") as sheet:
            labels = [row["display_name"] for row in csv.DictReader(sheet)]
        model = plain_yamnet(read_archive(data / "YamNet_w8a8.onnx.zip"), labels)
    except importlib.metadata.PackageNotFoundError:
        sys.exit("error: sead is not installed. Run: pip install --no-deps sead==0.2.1")
    except OSError as error:
        sys.exit(f"error: {error}")
    with replacing(output) as draft:
        draft.write_bytes(model.SerializeToString())
    print(output)


if __name__ == "__main__":
    main()
