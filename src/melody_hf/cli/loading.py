"""Opening a pipeline the way the commands do: quietly, on the best device."""

import diffusers
import transformers

from melody_hf.kernels.placement import place
from melody_hf.pipeline.melody import MeLoDyPipeline
from melody_hf.storage.loading import available_device
from melody_hf.storage.lora import default_model


def load_pipeline(
    model: str | None, lora: str | None = None, device: str | None = None
) -> MeLoDyPipeline:
    target = available_device(device)
    for library in (diffusers, transformers):
        library.utils.logging.disable_progress_bar()
    pipe = MeLoDyPipeline.from_pretrained(model or default_model(lora))
    if lora:
        pipe.load_lora_weights(lora)
    if device:
        return pipe.to(target)
    place(pipe.components, target)
    return pipe
