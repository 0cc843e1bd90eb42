"""The one place that imports ONNX Runtime, so that its telemetry is always off."""

import os
from typing import Any

# Without this, its mere import stores a device id and queues events for Microsoft. It is set at
# once, in case another library imports it before we do.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")


def open_session(model: bytes | str, threads: int, has_arena: bool = True) -> Any:
    """On the CPU. `model` is an ONNX file's path or its content."""
    import onnxruntime

    # If the program imported it before us, this is all that can still be turned off.
    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = threads, 3
    options.enable_cpu_mem_arena = has_arena
    # Threads that spin between calls would starve torch's.
    options.add_session_config_entry("session.force_spinning_stop", "1")
    return onnxruntime.InferenceSession(model, options, providers=["CPUExecutionProvider"])
