"""Nearest-centre lookup, for the k-means of the semantic tokens and for MuLan's RVQ."""

import torch
from torch import Tensor


def nearest(vectors: Tensor, centres: Tensor) -> Tensor:
    """(..., D) and (V, D) -> (...) indices, in fp32: fewer bits cannot tell close centres apart."""
    with torch.autocast(vectors.device.type, enabled=False):
        centres = centres.float()
        return (centres.square().sum(-1) - 2 * vectors.float() @ centres.T).argmin(-1)
