"""Opening a pipeline the way the commands do: quietly, on the best device."""

import diffusers
import torch
import transformers

from melody_hf.pipeline.melody import MeLoDyPipeline


def load_pipeline(model: str, lora: str | None = None, device: str | None = None) -> MeLoDyPipeline:
    try:
        target = torch.empty(
            0, device=device or torch.accelerator.current_accelerator(check_available=True)
        ).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(
            f"The device {device!r} is not available here. Try --device cpu."
        ) from error
    for library in (diffusers, transformers):
        library.utils.logging.disable_progress_bar()
    pipe = MeLoDyPipeline.from_pretrained(model)
    if lora:
        pipe.load_lora_weights(lora)
    return pipe.to(target)
