"""Decoding latents as they arrive, in constant memory. Tiled decoding is this stream, fed from a tensor."""

from collections.abc import Callable

import torch
from torch import Tensor

from melody_hf.audio.phase import KnownAudio

CROSSFADE = 480  # samples over which one tile hands over to the next


class DecodingStream:
    """Holds back the last `context` frames, whose sound depends on frames still to come.

    `decode` maps latents (B, D, L), and the samples that it must pass through, to (B, L * hop).
    `latents` and `samples` are the same stretch of music just before the stream, if there is any.
    """

    def __init__(
        self,
        decode: Callable[[Tensor, KnownAudio | None], Tensor],
        hop: int,
        context: int,
        latents: Tensor,
        samples: Tensor,
    ) -> None:
        self.decode, self.hop, self.context = decode, hop, context
        self.latents = latents[..., -context:]
        self.done = self.latents.shape[-1]  # frames of `latents` that were already heard
        self.samples = samples[
            :, samples.shape[-1] - self.done * hop :
        ]  # their audio, and perhaps a little more

    def push(self, latents: Tensor) -> Tensor:
        """The samples (B, N) that `latents` complete; there may be none yet."""
        self.latents = torch.cat([self.latents, latents], -1)
        ready = self.latents.shape[-1] - self.context
        if ready <= self.done:
            return self.samples[:, :0]
        audio = self.decode(self.latents, self._known(self.latents.shape[-1], self.samples[:, :0]))
        fresh = audio[:, self.done * self.hop : ready * self.hop]
        keep = max(0, ready - self.context)
        self.latents, self.done = self.latents[..., keep:], ready - keep
        self.samples = audio[:, keep * self.hop : ready * self.hop + CROSSFADE]
        return fresh

    def finish(self, latents: Tensor, following: Tensor | None = None) -> Tensor:
        """All the remaining samples. `following` is the known audio of the last frames of `latents`, to lead into."""
        latents = torch.cat([self.latents, latents], -1)
        following = self.samples[:, :0] if following is None else following
        audio = self.decode(latents, self._known(latents.shape[-1], following))
        return audio[:, self.done * self.hop :]

    def _known(self, frames: int, following: Tensor) -> KnownAudio | None:
        before, after = self.samples.shape[-1], following.shape[-1]
        if not before and not after:
            return None
        length = frames * self.hop
        samples = torch.cat(
            [
                self.samples,
                self.samples.new_zeros(len(following), length - before - after),
                following,
            ],
            -1,
        )
        place = torch.arange(length, device=samples.device)
        weight = torch.maximum(before - 1 - place, place - (length - after)) / CROSSFADE
        return KnownAudio(samples, weight.clamp(0, 1))
