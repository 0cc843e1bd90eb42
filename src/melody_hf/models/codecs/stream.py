"""Decoding latents as they arrive, in constant memory. Tiled decoding is this stream too."""

from collections.abc import Callable

import torch
from torch import Tensor

from melody_hf.audio.phase import KnownAudio

CROSSFADE = 480  # samples over which one tile hands over to the next


class DecodingStream:
    """Holds back the last `context` frames, whose sound depends on frames still to come.

    `decode` maps latents (B, D, L), and the samples that it must pass through, to audio
    (B, ..., L * hop). `latents` and `samples` are the music just before the stream, if any.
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
        self.crossfade = min(CROSSFADE, context * hop)
        self.latents = latents[..., -context:]
        self.done = self.latents.shape[-1]  # frames of `latents` whose audio was already given
        self.samples = samples[..., samples.shape[-1] - self.done * hop :]

    def push(self, latents: Tensor) -> Tensor:
        """The samples that `latents` complete; there may be none yet."""
        self.latents = torch.cat([self.latents, latents], -1)
        frames, nothing = self.latents.shape[-1], self.samples[..., :0]
        ready = frames - self.context
        if ready <= self.done:
            return nothing
        audio = self.decode(self.latents, self._known(frames, nothing))
        fresh = audio[..., self.done * self.hop : ready * self.hop]
        keep = max(0, ready - self.context)
        self.latents = self.latents[..., keep:]
        self.done = ready - keep
        self.samples = audio[..., keep * self.hop : ready * self.hop + self.crossfade]
        return fresh

    def finish(self, latents: Tensor, following: Tensor | None = None) -> Tensor:
        """All the remaining samples. `following` is the known audio of the last frames."""
        latents = torch.cat([self.latents, latents], -1)
        following = self.samples[..., :0] if following is None else following
        audio = self.decode(latents, self._known(latents.shape[-1], following))
        return audio[..., self.done * self.hop :]

    def _known(self, frames: int, following: Tensor) -> KnownAudio | None:
        before, after = self.samples.shape[-1], following.shape[-1]
        if not before and not after:
            return None
        length = frames * self.hop
        unknown = following.new_zeros(*following.shape[:-1], length - before - after)
        samples = torch.cat([self.samples, unknown, following], -1)
        place = torch.arange(length, device=samples.device)
        depth = torch.maximum(before - 1 - place, place - (length - after))  # into the known parts
        return KnownAudio(samples, (depth / self.crossfade).clamp(0, 1))
