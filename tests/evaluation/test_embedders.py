import numpy as np
import onnx
import pytest
from onnx import helper, numpy_helper

from melody_hf.evaluation.embedders import load_embedder


def tone(rate, seconds=2):
    return np.sin(2 * np.pi * 1000 * np.arange(seconds * rate) / rate)


def write_graph(path, shape, width):
    """A stand-in network whose embedding is the start of its input."""
    values = [
        helper.make_tensor_value_info(n, onnx.TensorProto.FLOAT, s)
        for n, s in (("x", shape), ("y", [None, width]))
    ]
    nodes = [
        helper.make_node("Flatten", ["x"], ["flat"]),
        helper.make_node("Gather", ["flat", "kept"], ["y"], axis=1),
    ]
    graph = helper.make_graph(
        nodes, "start", values[:1], values[1:], [numpy_helper.from_array(np.arange(width), "kept")]
    )
    onnx.save(
        helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8), path
    )
    return path


def test_yamnet_knows_a_sine_from_noise_at_any_rate_and_level(yamnet_file):
    yamnet = load_embedder(yamnet_file)
    embeddings, probabilities = yamnet.analyse(tone(24000), 24000)
    assert (yamnet.name, embeddings.shape, probabilities.shape) == ("YAMNet", (3, 1024), (3, 521))
    sine, noise = yamnet.labels.index("Sine wave"), yamnet.labels.index("White noise")
    hiss = yamnet.analyse(np.random.default_rng(0).standard_normal(32000), 16000)[1]
    assert probabilities[:, sine].mean() > 10 * hiss[:, sine].mean()
    assert hiss[:, noise].mean() > 10 * probabilities[:, noise].mean()
    np.testing.assert_allclose(
        yamnet.analyse(0.01 * tone(44100), 44100)[1], probabilities, atol=0.05
    )


@pytest.mark.parametrize("shape", [["batch", 96, 64], [1, 1, 96, 64], ["batch", 96, 64, 1]])
def test_a_vggish_file_gets_its_own_log_mel_patches(tmp_path, shape):
    vggish = load_embedder(write_graph(tmp_path / "net.onnx", shape, 128))
    embeddings, probabilities = vggish.analyse(tone(16000), 16000)
    assert (vggish.name, vggish.labels, probabilities, embeddings.shape) == (
        "VGGish",
        [],
        None,
        (3, 128),
    )
    assert embeddings[0, :64].argmax() == 19  # the band of 1 kHz
    assert embeddings.min() == pytest.approx(np.log(0.01), abs=0.01)


def test_a_transformers_classifier_gives_a_frame_for_each_ten_seconds(small_ast):
    ast = load_embedder(small_ast)
    embeddings, probabilities = ast.analyse(tone(8000, 12), 8000)
    assert (ast.name, embeddings.shape, probabilities.shape) == ("small-ast", (2, 16), (2, 26))
    assert ast.labels[1] == "Cello"


def test_what_is_no_embedder_is_refused(tmp_path):
    with pytest.raises(FileNotFoundError, match="no embedder"):
        load_embedder(tmp_path / "absent.onnx")
    (tmp_path / "text.onnx").write_text("not a network")
    with pytest.raises(OSError, match="damaged"):
        load_embedder(tmp_path / "text.onnx")
    with pytest.raises(ValueError, match="neither VGGish nor YAMNet"):
        load_embedder(write_graph(tmp_path / "other.onnx", ["batch", 3, 224, 224], 128))
    with pytest.raises(OSError, match="Cannot load the embedder"):
        load_embedder(tmp_path)
