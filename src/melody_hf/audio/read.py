"""The one reader of audio: files of any common format, arrays, and rows of `datasets`."""

import numbers
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from melody_hf.audio.blocks import blocks, concatenate
from melody_hf.audio.decode import AudioFile, check_finite, check_sample_rate, full_scale
from melody_hf.audio.markup import Markup, within
from melody_hf.files import PathLike

MAX_INPUT_SECONDS = 7200
MAX_SAMPLES = 2**31  # over all channels: 8 GB
_MAX_CHANNELS = 8  # of an array: an axis longer than this is taken for time


class Audio(NamedTuple):
    samples: np.ndarray  # float32, (channels, N). They may be long: see `blocks`.
    sample_rate: int
    markup: Markup = Markup()  # what its file said: tags, tempo, key, loop, markers and recipe

    @property
    def seconds(self) -> float:
        return self.samples.shape[-1] / self.sample_rate

    def excerpt(self, start: float, end: float) -> "Audio":
        """From `start` to `end` in seconds, as far as there are samples."""
        first = max(0, round(start * self.sample_rate))
        last = max(0, round(end * self.sample_rate))
        return Audio(self.samples[:, first:last], self.sample_rate)


class AudioDecoder(Protocol):
    """What an audio column of `datasets` yields when torchcodec is installed."""

    def get_all_samples(self) -> Any: ...


AudioInput: TypeAlias = PathLike | Audio | tuple[int, Any] | Mapping[str, Any] | AudioDecoder


def load_audio(source: AudioInput, max_seconds: float = MAX_INPUT_SECONDS) -> Audio:
    """Read a path, a `(sample_rate, array)` pair or a `datasets` audio row, as it is."""
    if isinstance(source, str | os.PathLike):
        return _from_file(AudioFile(source), max_seconds)
    if isinstance(source, Audio):
        audio = _from_array(source.samples, source.sample_rate, max_seconds, channels_first=True)
        return audio._replace(markup=source.markup)
    if isinstance(source, tuple | list) and len(source) == 2:
        return _from_array(source[1], source[0], max_seconds)
    if hasattr(source, "get_all_samples"):
        decoded = source.get_all_samples()
        return _from_array(decoded.data, decoded.sample_rate, max_seconds, channels_first=True)
    if isinstance(source, Mapping):
        if source.get("array") is not None:
            return _from_array(source["array"], source.get("sampling_rate"), max_seconds)
        if source.get("bytes") is not None:
            return _from_file(AudioFile(source["bytes"], source.get("path")), max_seconds)
        if inner := source.get("path") or source.get("audio"):
            return load_audio(inner, max_seconds)
    raise ValueError(
        f"Cannot take audio from this {type(source).__name__}. "
        "Give a path, a (sample_rate, array) pair, "
        'or a `datasets` audio row (with "array" and "sampling_rate", "bytes" or "path").'
    )


def split_inputs(sources: AudioInput | Sequence[AudioInput]) -> list[Any]:
    """One input as a list of one, or a list of inputs as it is. A pair starts with its rate."""
    if not isinstance(sources, list | tuple) or isinstance(sources, Audio):
        return [sources]
    if not sources:
        raise ValueError("The list of inputs is empty. Give at least one.")
    is_array = [isinstance(item, numbers.Real) or hasattr(item, "shape") for item in sources[:2]]
    return [sources] if any(is_array) else list(sources)


def _from_file(file: AudioFile, max_seconds: float) -> Audio:
    max_seconds = min(max_seconds, MAX_SAMPLES // (file.sample_rate * file.channels))

    def checked_blocks() -> Iterator[np.ndarray]:
        length = 0
        for block in file.blocks():
            length += block.shape[1]
            check_length(length / file.sample_rate, max_seconds, file.name)
            yield block

    with file:
        check_length(file.stated_seconds, max_seconds, file.name)
        audio = Audio(concatenate(checked_blocks()), file.sample_rate)
        return audio._replace(markup=within(file.read_markup(), audio.seconds))


def borrow_audio(array: Any, rate: Any) -> Audio:
    """Like `load_audio`, but float32 samples are not copied. They must only be read."""
    return _from_array(array, rate, MAX_INPUT_SECONDS, copy=False)


def _from_array(
    array: Any, rate: Any, max_seconds: float, channels_first: bool = False, copy: bool = True
) -> Audio:
    if not isinstance(rate, numbers.Real) or not float(rate).is_integer() or float(rate) < 1:
        got = rate if isinstance(rate, numbers.Real) else f"a {type(rate).__name__}"
        raise ValueError(
            f"The sample rate must be a positive whole number, as in (44100, array), but got {got}."
        )
    rate = int(float(rate))
    check_sample_rate(rate, "the audio")
    samples = _as_numbers(array)
    if samples.size == 0:
        raise ValueError("The audio is empty: its array has no samples.")
    samples = samples if channels_first and samples.ndim == 2 else _channels_first(samples)
    check_length(samples.shape[1] / rate, max_seconds, "the audio")
    if copy or samples.dtype != np.float32:
        samples = concatenate(map(full_scale, blocks(samples)))
    check_finite(samples, "the audio")
    return Audio(samples, rate)


def _as_numbers(array: Any) -> np.ndarray:
    if hasattr(array, "detach"):  # a torch tensor, perhaps in bfloat16, which NumPy lacks
        array = (array.float() if array.is_floating_point() else array).detach().cpu().numpy()
    samples = np.asarray(array)
    if samples.dtype.kind not in "fiu":
        raise ValueError(f"Audio samples must be floats or integers, but got {samples.dtype}.")
    # Python's integers, which state no full scale.
    if samples.dtype.kind != "f" and samples.dtype.itemsize == 8:
        if samples.min(initial=0) < -32768 or samples.max(initial=0) > 32767:
            raise ValueError(
                "The full scale of these 64-bit integers is unknown. Give int16, int32 or floats "
                "in ±1."
            )
        samples = samples.astype(np.int16)
    return samples


def _channels_first(samples: np.ndarray) -> np.ndarray:
    shape = samples.shape
    if samples.ndim == 3 and shape[0] == 1:  # a batch of one, as the pipeline returns
        samples = samples[0]
    if samples.ndim in (1, 2) and samples.size == max(samples.shape):
        return samples.reshape(1, -1)
    if samples.ndim == 2 and min(samples.shape) <= _MAX_CHANNELS < max(samples.shape):
        return samples if samples.shape[0] < samples.shape[1] else samples.T
    raise ValueError(
        f"The layout of an audio array of shape {shape} is ambiguous. Give one clip as (N,), "
        f"(channels, N) or (N, channels), with at most {_MAX_CHANNELS} channels."
    )


def check_length(seconds: float, max_seconds: float, name: str) -> None:
    if seconds > max_seconds:
        raise ValueError(
            f"Cannot read {name}: it is longer than the limit of {max_seconds:g} s. Cut it shorter."
        )
