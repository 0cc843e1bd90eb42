"""Muon (Jordan et al. 2024) for the hidden matrices and AdamW for the rest, as one optimizer.

`torch.optim.Muon` always computes in bf16, which a processor without it emulates hundreds of times
more slowly.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, distributed, nn

from melody_hf.kernels.precision import fast_dtype
from melody_hf.training.sharding import is_sharded

MOMENTUM, BETAS = 0.9, (0.9, 0.98)
NARROWEST = 64  # input and output layers narrower than this are left to AdamW


def orthogonalize(matrix: Tensor) -> Tensor:
    """Push the singular values towards one, by five Newton-Schulz steps."""
    x = (matrix / (matrix.norm() + 1e-12)).to(fast_dtype(matrix.device) or torch.float32)
    x = x.T.contiguous() if (tall := x.shape[0] > x.shape[1]) else x
    for _ in range(5):
        gram = x @ x.T
        polynomial = torch.addmm(gram, gram, gram, beta=-4.7750, alpha=2.0315)
        x = torch.addmm(x, polynomial, x, beta=3.4445)
    return x.T if tall else x


def orthogonalize_all(matrices: list[Tensor]) -> None:
    """In place. Processes that each hold all the matrices, alike, share the work out."""
    is_shared = distributed.is_initialized() and not any(map(is_sharded, matrices))
    rank, count = (distributed.get_rank(), distributed.get_world_size()) if is_shared else (0, 1)
    matrices = sorted(matrices, key=Tensor.numel)  # so that the shares are even
    for matrix in matrices[rank::count]:
        matrix.copy_(orthogonalize(matrix))
    for index, matrix in enumerate(matrices if is_shared else ()):
        distributed.broadcast(matrix, index % count)


class Muon(torch.optim.Optimizer):
    def __init__(self, groups: Iterable[dict[str, Any]], lr: float, weight_decay: float) -> None:
        super().__init__(groups, {"lr": lr, "weight_decay": weight_decay, "orthogonal": False})

    @torch.no_grad()
    def step(self, closure: None = None) -> None:  # type: ignore[override]
        for group in self.param_groups:
            parameters = [parameter for parameter in group["params"] if parameter.grad is not None]
            update = self._nesterov if group["orthogonal"] else self._adam
            updates = [update(parameter.grad, self.state[parameter]) for parameter in parameters]
            if group["orthogonal"]:
                orthogonalize_all([direction for direction, _ in updates])
            for parameter, (direction, scale) in zip(parameters, updates, strict=True):
                parameter.mul_(1 - group["lr"] * group["weight_decay"])
                parameter.add_(direction, alpha=-group["lr"] * scale)

    @staticmethod
    def _nesterov(gradient: Tensor, state: dict[str, Tensor]) -> tuple[Tensor, float]:
        if not state:
            state["momentum"] = torch.zeros_like(gradient)
        ahead = gradient.lerp(state["momentum"].lerp_(gradient, 1 - MOMENTUM), MOMENTUM)
        return ahead, 0.2 * max(gradient.shape) ** 0.5  # once orthogonal, as large as AdamW's

    @staticmethod
    def _adam(gradient: Tensor, state: dict[str, Tensor]) -> tuple[Tensor, float]:
        if not state:
            state["step"] = torch.zeros(())
            state["mean"], state["square"] = torch.zeros_like(gradient), torch.zeros_like(gradient)
        step = float(state["step"].add_(1))
        state["mean"].lerp_(gradient, 1 - BETAS[0])
        state["square"].lerp_(gradient.square(), 1 - BETAS[1])
        correction = (1 - BETAS[1] ** step) ** 0.5 / (1 - BETAS[0] ** step)
        return state["mean"] / state["square"].sqrt().add_(1e-9), correction


def build_optimizer(
    model: nn.Module, kind: str, lr: float, weight_decay: float
) -> torch.optim.Optimizer:
    trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
    weights = (layer.weight for layer in model.modules() if isinstance(layer, nn.Linear))
    hidden = {id(weight) for weight in weights if min(weight.shape) >= NARROWEST}
    groups: list[dict[str, Any]] = [
        {"params": [p for p in trained if id(p) in hidden], "orthogonal": True},
        {"params": [p for p in trained if id(p) not in hidden and p.ndim > 1]},
        {"params": [p for p in trained if p.ndim <= 1], "weight_decay": 0.0},
    ]
    groups = [group for group in groups if group["params"]]
    if kind == "muon":
        return Muon(groups, lr, weight_decay)
    return torch.optim.AdamW(groups, lr, BETAS, weight_decay=weight_decay)
