"""Fréchet audio distance (Kilgour et al. 2019): |μ - μ'|² + tr Σ + tr Σ' - 2 tr √(Σ Σ')."""

from collections.abc import Sequence

import numpy as np

from melody_hf.evaluation.intervals import Estimate, jackknife


class FrechetReference:
    """A Gaussian fitted to embeddings (frames, D), from which others are measured.

    With fewer frames than dimensions Σ Σ' is singular, and a matrix square root of it goes wrong.
    But for Σ = F Fᵀ it has the eigenvalues of the symmetric Fᵀ Σ' F, which are real and stable at
    any rank.
    """

    def __init__(self, embeddings: np.ndarray) -> None:
        self._mean, deviations = _centred(embeddings)
        self._factor = np.transpose(np.linalg.qr(deviations, mode="r"))  # (D, at most frames)

    def distance(self, embeddings: np.ndarray) -> float:
        mean, deviations = _centred(embeddings)
        if mean.shape != self._mean.shape:
            raise ValueError(
                f"Embeddings {len(mean)} and {len(self._mean)} wide cannot be compared. Use one "
                "embedder."
            )
        if len(deviations) > len(mean):
            projected = self._factor.T @ (deviations.T @ deviations) @ self._factor
        else:
            product = deviations @ self._factor
            projected = product @ product.T
        shared = np.sqrt(np.linalg.eigvalsh(projected).clip(min=0)).sum()
        spread = np.square(deviations).sum() + np.square(self._factor).sum()
        return max(0.0, float(np.square(mean - self._mean).sum() + spread - 2 * shared))

    def estimate(self, clips: Sequence[np.ndarray], units: Sequence[str]) -> Estimate:
        """The distance of all the clips' frames. The interval holds the reference fixed."""
        frames, lengths = np.concatenate(clips), [len(clip) for clip in clips]
        return jackknife(lambda kept: self.distance(frames[kept.repeat(lengths)]), units)


def _centred(embeddings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean, and deviations X from it such that XᵀX is the covariance."""
    if len(embeddings) < 2:
        raise ValueError("A covariance needs at least two frames of embeddings. Give more audio.")
    mean = embeddings.mean(0, dtype=np.float64)
    return mean, (embeddings - mean) / np.sqrt(len(embeddings) - 1)
