"""ONNX Runtime stores and sends nothing."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np

import melody_hf
from melody_hf.kernels import onnx_format
from melody_hf.kernels.runtime import open_session

SOURCE = Path(melody_hf.__file__).parent


def negation():
    ends = [onnx_format.value("x", "float32")], [onnx_format.value("y", "float32")]
    return onnx_format.model([onnx_format.node("Neg", "", ["x"], ["y"], {})], [], *ends)


def test_a_session_leaves_nothing_in_the_home_folder(tmp_path):
    # Nothing else is inherited: the runtime also holds back where it sees the variables of a CI.
    kept = {name: os.environ[name] for name in ("PATH", "SYSTEMROOT") if name in os.environ}
    homes = dict.fromkeys(["HOME", "USERPROFILE", "LOCALAPPDATA"], str(tmp_path))
    code = (
        "import sys; from melody_hf.kernels.runtime import open_session;"
        "open_session(sys.stdin.buffer.read(), 1)"
    )
    environment = kept | homes | {"PYTHONPATH": str(SOURCE.parent)}
    subprocess.run([sys.executable, "-Bc", code], input=negation(), env=environment, check=True)
    assert not list(tmp_path.iterdir())


def test_events_are_turned_off_for_a_program_that_imported_it_first(monkeypatch):
    import onnxruntime

    calls = []
    monkeypatch.setattr(onnxruntime, "disable_telemetry_events", lambda: calls.append("off"))
    assert open_session(negation(), 1).run(None, {"x": np.ones(1, "f")}) == [-1]
    assert calls == ["off"]


def test_one_module_imports_it():
    pattern = re.compile(rb"(import|from) onnxruntime")
    importers = [path for path in SOURCE.rglob("*.py") if pattern.search(path.read_bytes())]
    assert importers == [SOURCE / "kernels" / "runtime.py"]
