"""The base of our transformers models."""

from typing import Any, Self

from transformers import PreTrainedModel


class LocalKernelsModel(PreTrainedModel):
    """By default transformers downloads kernels from the Hub, and runs them, in `train` and `eval`.

    These models do so only when loaded with `use_kernels=True`.
    """

    @classmethod
    def from_pretrained(cls, *arguments: Any, **options: Any) -> Self:
        options.setdefault("use_kernels", False)
        return super().from_pretrained(*arguments, **options)
