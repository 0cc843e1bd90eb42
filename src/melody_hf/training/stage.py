"""What the loop asks of a stage."""

import contextlib
import functools
import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from melody_hf.checks import check_count
from melody_hf.data import PreparedDataset
from melody_hf.models.conditions import joined_rows
from melody_hf.pipeline.melody import MeLoDyPipeline
from melody_hf.training.cache import FeatureCache

Batch = dict[str, Tensor]


class NothingToLearnError(ValueError):
    """An optional component has no use in this pipeline, or the data has nothing for it."""


@dataclass(frozen=True)
class Recipe:
    """How a preset trains a stage. Flags override it."""

    batch_size: int  # over all processes
    learning_rate: float
    steps: int
    seconds: float  # of audio in an example
    optimizer: str = "adamw"
    warmup_steps: int = 40
    weight_decay: float = 0.01
    ema_decay: float = 0.0
    options: dict[str, Any] = field(default_factory=dict)  # the stage's own


class Draw(NamedTuple):
    """One example to make.

    All its randomness comes from `rng`, which depends only on the seed, the step and the example's
    place in the whole batch. So a resumed run, and any number of processes, see the same examples.
    """

    clip: int
    step: int
    rng: np.random.Generator

    def normal(self, *shape: int) -> Tensor:
        return torch.from_numpy(self.rng.standard_normal(shape, np.float32))

    def chance(self, probability: float) -> bool:
        return bool(self.rng.random() < probability)

    def start(self, available: int, length: int) -> int:
        """Where a crop of `length` begins."""
        return int(self.rng.integers(max(0, available - length) + 1))


class Stage(nn.Module):
    """Its submodules are trained. The rest of `pipe` is only read."""

    name: ClassVar[str]
    recipes: ClassVar[dict[str, Recipe]]  # by preset
    components: ClassVar[tuple[str, ...]] = ()  # of the pipeline, which it trains
    sources: ClassVar[tuple[str, ...]] = ()  # the components that make its data
    needs_audio: ClassVar[bool] = True  # or else a folder's MIDI files are enough
    blocks: ClassVar[tuple[str, ...]] = ()  # class names of the repeated layers
    option_defaults: ClassVar[dict[str, Any]] = {}  # each becomes a flag
    fixed_options: ClassVar[dict[str, Any]] = {}  # that a base class reads, and no flag sets
    published: ClassVar[dict[str, Any]] = {}  # the options with which it trains as in the paper
    adversarial_losses: ClassVar[tuple[str, ...]] = ()  # these do not fall as the model improves
    loss_weights: dict[str, float]  # names without a weight are only logged
    turns: tuple[str, ...] = ("",)  # in each step, the weights of each prefix are updated in turn

    def __init__(
        self, pipe: MeLoDyPipeline, data: PreparedDataset, recipe: Recipe, cache: FeatureCache
    ) -> None:
        super().__init__()
        self.pipe, self.data, self.recipe, self.cache = pipe, data, recipe, cache
        self.options = self.fixed_options | self.option_defaults | recipe.options
        self.training_clips = data.indices("train")
        if (repeats := self.options.get("repeat_unplanned", 1)) != 1:
            check_count("--repeat_unplanned", repeats)
            counts = np.where(data.has_plan(self.training_clips), 1, repeats)
            self.training_clips = self.training_clips.repeat(counts)

    @property
    def is_fine_tuning(self) -> bool:
        """Whether its component was trained before."""
        models = [getattr(self.pipe, name) for name in self.components[:1]]
        configs = [model.config for model in models if model is not None]
        marks = ("weights_id", "trained_with")
        return any(getattr(config, mark, None) for config in configs for mark in marks)

    @property
    def _no_split_modules(self) -> list[str]:
        """What accelerate's FSDP shards one by one."""
        return sorted({type(module).__name__ for module in self.modules()} & set(self.blocks))

    def check_untrained(self, flag: str) -> None:
        if self.is_fine_tuning:
            raise ValueError(
                f"{flag} changes the network, so it cannot start from trained weights. "
                "Add --preset." + " (--as_published includes it.)" * (flag[2:] in self.published)
            )

    def begin(self) -> None:
        """What precedes the first step."""

    def example(self, draw: Draw) -> Batch:
        """Tensors with a leading batch axis, made on the CPU."""
        raise NotImplementedError

    def forward(self, batch: Batch) -> dict[str, Tensor]:
        """Named scalar losses."""
        raise NotImplementedError

    def provenance(self) -> dict[str, str | None]:
        configs = {name: getattr(self.pipe, name).config for name in self.sources}
        return {name: getattr(config, "weights_id", None) for name, config in configs.items()}

    def identity(self) -> dict[str, Any]:
        """The models that a checkpoint of this stage belongs to."""
        shapes = [(name, *p.shape) for name, p in self.named_parameters() if p.requires_grad]
        layout = hashlib.sha256(repr(shapes).encode()).hexdigest()[:16]
        return {"layout": layout, **self.provenance()}

    def enable_gradient_checkpointing(self) -> None:
        """Recompute each of the `blocks` in the backward pass, to save memory."""
        for module in self.modules():
            if type(module).__name__ in self.blocks:
                module.forward = functools.partial(checkpoint, module.forward, use_reentrant=False)

    def compile_parts(self) -> None:
        self.compile(dynamic=False)

    def finish(self, rng: np.random.Generator) -> None:
        """What follows the last step: statistics, codebooks, provenance."""

    def samples(self, clip: int) -> dict[str, np.ndarray]:
        """Named 24 kHz audio that shows how far the model has come."""
        return {}

    @contextlib.contextmanager
    def pipeline_on_device(self) -> Iterator[None]:
        """The components that are not trained stay on the CPU, except while samples are made."""
        models = [part for part in self.pipe.components.values() if isinstance(part, nn.Module)]
        homes = [next(model.parameters()).device for model in models]
        device = self.device
        try:
            for model in models:
                model.to(device)
            yield
        finally:
            for model, home in zip(models, homes, strict=True):
                model.to(home)

    def save(self, folder: Path, repo_id: str | None) -> None:
        self.pipe.save_pretrained(folder, push_to_hub=repo_id is not None, repo_id=repo_id)

    def crop(self, draw: Draw, length: int) -> np.ndarray:
        start = draw.start(int(self.data.lengths[draw.clip]), length)
        return self.data.audio(draw.clip, start, length)

    @property
    def device(self) -> torch.device:
        return next(self.parameters()).device


def collate(examples: list[Batch]) -> Batch:
    return {name: joined_rows(name, [each[name] for each in examples]) for name in examples[0]}
