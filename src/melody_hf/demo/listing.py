"""The Python that makes a take again."""

import pprint
from collections.abc import Mapping
from typing import Any

from melody_hf.demo.orders import Call
from melody_hf.music.plan import Plan


def python_of(call: Call, model: str | None, lora: str | None, names: Mapping[str, str]) -> str:
    """`names` stand in for the arguments that are files."""
    has_plan = isinstance(plan := call.arguments.get("plan"), Plan)
    codes = {name: _code(names.get(name, value)) for name, value in call.arguments.items()}
    codes |= {"plan": "plan"} if has_plan else {}
    codes |= {} if call.seed is None else {"generator": "seed"}
    method = "" if call.method == "__call__" else f".{call.method}"
    result = f"pipe{method}({', '.join(f'{name}={code}' for name, code in codes.items())})"
    saving = f"{result}{'.take(0)' * (call.copies > 1)}.save('result.wav')"
    if call.method == "layers":
        saving = f"for part, layer in {result}.items():\n    layer.save(f'{{part}}.wav')"
    lines = [
        call.seed is not None and "import torch",
        f"from melody_hf import MeLoDyPipeline{', Plan, Section' * has_plan}\n",
        f"pipe = MeLoDyPipeline.from_pretrained({model!r})",
        lora and f"pipe.load_lora_weights({lora!r})",
        has_plan and f"plan = {pprint.pformat(plan, width=100)}",
        call.seed is not None and f"seed = torch.Generator().manual_seed({call.seed})",
        saving,
    ]
    return "\n".join(line for line in lines if line)


def _code(value: Any) -> str:
    return repr(value).removesuffix(".0")
