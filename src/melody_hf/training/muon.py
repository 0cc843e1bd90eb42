"""Muon (Jordan et al. 2024) for the hidden matrices and AdamW for the rest, as one optimizer.

`torch.optim.Muon` always computes in bf16, which a processor without it emulates hundreds of times
more slowly.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, distributed, nn
from torch.optim.adamw import adamw

from melody_hf.kernels.precision import fast_dtype
from melody_hf.training.sharding import is_sharded

MOMENTUM, BETAS = 0.9, (0.9, 0.98)
ADAM: dict[str, Any] = {"beta1": BETAS[0], "beta2": BETAS[1], "eps": 1e-9}
ADAM |= {"amsgrad": False, "maximize": False}
NARROWEST = 64  # input and output layers narrower than this are left to AdamW


def orthogonalize(matrices: Tensor) -> Tensor:
    """Push each matrix's singular values towards one, by five Newton-Schulz steps."""
    x = matrices / (matrices.norm(dim=(1, 2), keepdim=True) + 1e-12)
    x = x.to(fast_dtype(x.device) or torch.float32)
    x = x.mT.contiguous() if (tall := x.shape[1] > x.shape[2]) else x
    for _ in range(5):
        gram = x @ x.mT
        polynomial = torch.baddbmm(gram, gram, gram, beta=-4.7750, alpha=2.0315)
        x = torch.baddbmm(x, polynomial, x, beta=3.4445)
    return x.mT if tall else x


def orthogonalize_shared(matrices: Tensor) -> None:
    """In place. Processes that each hold all the matrices, alike, share the work out."""
    if not distributed.is_initialized() or is_sharded(matrices):
        matrices.copy_(orthogonalize(matrices))
        return
    shares = matrices.chunk(distributed.get_world_size())
    if distributed.get_rank() < len(shares):
        own = shares[distributed.get_rank()]
        own.copy_(orthogonalize(own))
    for rank, share in enumerate(shares):
        distributed.broadcast(share, rank)


class Muon(torch.optim.Optimizer):
    """Each operation takes many weights at once, or a GPU would mostly wait for its launches."""

    def __init__(self, groups: Iterable[dict[str, Any]], lr: float, weight_decay: float) -> None:
        super().__init__(groups, {"lr": lr, "weight_decay": weight_decay, "orthogonal": False})

    @torch.no_grad()
    def step(self, closure: None = None) -> None:  # type: ignore[override]
        for group in self.param_groups:
            alike = defaultdict(list)
            for weight in group["params"]:
                if weight.grad is not None:
                    alike[weight.shape if group["orthogonal"] else None].append(weight)
            update = self._orthogonal if group["orthogonal"] else self._adam
            for weights in alike.values():
                gradients = [weight.grad for weight in weights]
                update(weights, gradients, group["lr"], group["weight_decay"])

    def _orthogonal(
        self, weights: list[Tensor], gradients: list[Tensor], lr: float, decay: float
    ) -> None:
        momenta = self._kept("momentum", weights)
        torch._foreach_lerp_(momenta, gradients, 1 - MOMENTUM)
        ahead = torch.stack(torch._foreach_lerp(gradients, momenta, MOMENTUM))
        orthogonalize_shared(ahead)
        scale = 0.2 * max(weights[0].shape) ** 0.5  # once orthogonal, as large as AdamW's
        torch._foreach_mul_(weights, 1 - lr * decay)
        torch._foreach_add_(weights, [ahead[i] for i in range(len(ahead))], alpha=-lr * scale)

    def _adam(
        self, weights: list[Tensor], gradients: list[Tensor], lr: float, decay: float
    ) -> None:
        means, squares = self._kept("mean", weights), self._kept("square", weights)
        steps = self._kept("step", weights, lambda _: torch.zeros(()))
        adamw(weights, gradients, means, squares, [], steps, lr=lr, weight_decay=decay, **ADAM)

    def _kept(
        self, name: str, weights: list[Tensor], start: Callable[[Tensor], Tensor] = torch.zeros_like
    ) -> list[Tensor]:
        for weight in weights:
            if name not in self.state[weight]:
                self.state[weight][name] = start(weight)
        return [self.state[weight][name] for weight in weights]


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
