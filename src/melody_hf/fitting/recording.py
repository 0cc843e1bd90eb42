"""A recording that is read block by block, so that an hour of it is never in memory."""

import os
from collections.abc import Iterator, Sequence

import numpy as np

from melody_hf.audio.channels import ChannelStatistics
from melody_hf.audio.decode import AudioFile
from melody_hf.audio.markup import within
from melody_hf.audio.read import MAX_INPUT_SECONDS, Audio, AudioInput, check_length, load_audio
from melody_hf.audio.resample import resample_blocks
from melody_hf.files import user_path

MONO_RATE = 16_000
_BLOCK = 1 << 16


class Recording:
    """Holds only a mono copy at `mono_rate`. `copy` reads the real samples again."""

    def __init__(self, source: AudioInput, mono_rate: int = MONO_RATE) -> None:
        self._mono_rate = mono_rate
        self._source = source if isinstance(source, str | os.PathLike) else load_audio(source)
        if isinstance(self._source, Audio):
            samples, self.rate, markup = self._source
            self.name, self.path, self.channels = "the audio", None, len(samples)
        else:
            with AudioFile(self._source) as file:
                self.name, self.path = file.name, user_path(self._source)
                self.rate, self.channels = file.sample_rate, file.channels
                check_length(file.stated_seconds, MAX_INPUT_SECONDS, self.name)
                markup = file.read_markup()
        statistics = ChannelStatistics(self.channels)
        self.mono = self._resampled(self._means(statistics))
        if not (downmix := statistics.downmix()).is_plain_mean:
            del self.mono
            self.mono = self._resampled(downmix(block) for block in self._blocks())
        self.length = statistics.count
        self.seconds = self.length / self.rate
        self.markup = within(markup, self.seconds)

    def copy(self, requests: Sequence[tuple[int, np.ndarray]]) -> None:
        """Fill each (channels, N) array with the samples from its start on, in one reading."""
        position = 0
        for block in self._blocks():
            end = position + block.shape[1]
            for start, target in requests:
                first, last = max(start, position), min(start + target.shape[1], end)
                if first < last:
                    shared = block[:, first - position : last - position]
                    target[:, first - start : last - start] = shared
            position = end
        if position != self.length:
            raise ValueError(f"{self.name} changed while it was read. Try again.")

    def _blocks(self) -> Iterator[np.ndarray]:
        if isinstance(self._source, Audio):
            samples = self._source.samples
            yield from np.split(samples, range(_BLOCK, samples.shape[1], _BLOCK), axis=1)
        else:
            with AudioFile(self._source) as file:
                yield from file.blocks()

    def _means(self, statistics: ChannelStatistics) -> Iterator[np.ndarray]:
        for block in self._blocks():
            statistics.add(block)
            check_length(statistics.count / self.rate, MAX_INPUT_SECONDS, self.name)
            yield block.mean(0)

    def _resampled(self, blocks: Iterator[np.ndarray]) -> np.ndarray:
        content = bytearray()  # which grows in place, where joining blocks would hold them twice
        for block in resample_blocks(blocks, self.rate, self._mono_rate):
            content += block.tobytes()
        return np.frombuffer(content, np.float32)
