"""Writing WAV, FLAC, MP3 and Ogg. The codecs load on first use, to keep `check_output` quick."""

import errno
import os
import shutil
import struct
from dataclasses import replace
from pathlib import Path

import numpy as np

from melody_hf.audio.blocks import blocks, peak, scaled
from melody_hf.audio.markup import SOFTWARE, Markup, within
from melody_hf.audio.resample import resample
from melody_hf.audio.vorbis_comments import copy_flac, copy_ogg
from melody_hf.audio.wav import add_to_wav
from melody_hf.files import PathLike, check_writable, replacing
from melody_hf.notices import warn

_FORMATS = {".wav": "WAV", ".flac": "FLAC", ".mp3": "MP3", ".ogg": "OGG"}
_WAV_TAGS = ("title", "artist", "album", "copyright", "date", "genre", "comment", "track")
_MAX_CHANNELS = {"WAV": 64, "FLAC": 8, "OGG": 8, "MP3": 2}
_BITS = {"WAV": (16, 24, 32), "FLAC": (16, 24)}
_SUBTYPES = {None: "VORBIS", 16: "PCM_16", 24: "PCM_24", 32: "FLOAT"}
_MP3_RATES = (8000, 11025, 12000, 16000, 22050, 24000, 32000, 44100, 48000)
_MAX_WAV_TAG_BYTES = 2000  # libsndfile drops a longer text when it reads one
_CEILING = 0.999


def check_output(path: PathLike, bits: int | None = None) -> None:
    """Fail now, and not after the work, if `write_audio` could not write to `path`."""
    kind = _FORMATS.get(Path(path).suffix.lower(), "")
    if not kind and not Path(path).expanduser().is_dir():
        advice = f"End its name with one of {', '.join(_FORMATS)}."
        raise ValueError(f"Cannot tell the audio format of {path}. {advice}")
    if bits is not None and bits not in _BITS.get(kind, ()):
        raise ValueError(
            f"{path} cannot have {bits!r} bits. WAV takes 16, 24 or 32 (floats), FLAC 16 or 24, "
            "and the lossy formats none."
        )
    check_writable(path)


def warn_of_lost_loop(path: Path) -> None:
    """For music with loop points that is written to `path`."""
    if path.suffix.lower() == ".mp3":
        warn(
            "An MP3 has no loop points that players follow, and they leave a gap. "
            "Use .ogg, .flac or .wav."
        )


def numbered(path: Path, count: int) -> list[Path]:
    """Where a batch goes: `name.wav` for one clip, else `name-0.wav`, `name-1.wav` and so on."""
    if count == 1:
        return [path]
    return [path.with_stem(f"{path.stem}-{index}") for index in range(count)]


def endless_wav_header(sample_rate: int, channels: int = 1) -> bytes:
    """For 16-bit samples. Players take the largest sizes to mean that the length is unknown."""
    frame = 2 * channels
    layout = struct.pack("<IHHIIHH", 16, 1, channels, sample_rate, frame * sample_rate, frame, 16)
    return b"RIFF\xff\xff\xff\xffWAVEfmt " + layout + b"data\xff\xff\xff\xff"


def write_audio(
    path: PathLike,
    samples: np.ndarray,
    sample_rate: int,
    markup: Markup | None = None,
    bits: int | None = None,
) -> None:
    """Write float (channels, N) samples in the format of the extension.

    Without `bits`, WAV and FLAC take 16 where that loses nothing, else 24. A WAV holds floats if
    its source did, or if samples pass full scale; the other formats are turned down until they fit.
    A rate that MP3 or Ogg lacks moves to one that it has, and too many channels become mono.
    """
    check_output(path, bits)
    samples = np.atleast_2d(samples)
    if samples.dtype.kind != "f" or samples.ndim != 2 or len(samples) > _MAX_CHANNELS["WAV"]:
        given = f"{samples.dtype} as {samples.shape}"
        raise ValueError(f"Cannot write {path}: give floats as (channels, N), not {given}.")
    if not (samples.size and np.isfinite(highest := peak(samples))):
        raise ValueError(f"Cannot write {path}: the audio is empty, or has non-finite samples.")
    kind, original = _FORMATS[Path(path).suffix.lower()], samples
    if len(samples) > _MAX_CHANNELS[kind]:
        from melody_hf.audio.channels import find_downmix

        # Without the speakers' places, no stereo mix is right.
        warn(f"{path} is mono: {kind} cannot hold {len(samples)} channels.")
        samples = find_downmix(samples)(samples)[None]
    rate = _supported_rate(kind, int(sample_rate))
    samples = resample(samples, sample_rate, rate)
    markup = _storable(within(markup or Markup(), samples.shape[1] / rate))
    highest = highest if samples is original else peak(samples)
    if kind == "WAV" and bits is None and (highest > 1 or markup.has_floats):
        bits = 32
    if highest > 1 and bits != 32:  # as a loud MP3's do. One gain for all distorts nothing.
        samples = scaled(samples, _CEILING / highest)
        warn(
            f"{path} is turned down by {20 * np.log10(highest / _CEILING):.2f} dB, since its peaks "
            "would clip. A .wav of floats keeps the level."
        )
    if kind in _BITS and bits is None:
        bits = 16 if fits_16_bits(samples) else 24
    with replacing(path) as draft:
        _write(draft, kind, bits, samples, rate, markup)


def _write(
    path: Path, kind: str, bits: int | None, samples: np.ndarray, rate: int, markup: Markup
) -> None:
    from melody_hf.audio.mp3 import id3_tag, write_mp3

    if kind == "MP3":
        with path.open("wb") as file:
            write_mp3(file, samples, rate, markup)
    elif kind == "WAV":
        _write_sndfile(path, kind, bits, samples, rate, _wav_tags(markup))
        # These have their own chunks.
        id3 = id3_tag(replace(markup, loop=None, recipe=None, score=None), rate)
        add_to_wav(path, markup, id3, rate, samples.shape[1])
    else:
        untagged = path.with_suffix(".untagged")
        try:
            _write_sndfile(untagged, kind, bits, samples, rate, {})
            with untagged.open("rb") as source, path.open("wb") as file:
                (copy_flac if kind == "FLAC" else copy_ogg)(source, file, markup, rate)
        finally:
            untagged.unlink(missing_ok=True)


def _storable(markup: Markup) -> Markup:
    """Without empty tags, or what would end a text in C or is no Unicode."""

    def cleaned(text: str) -> str:
        return text.replace("\0", " ").encode(errors="replace").decode()

    tags = {name: cleaned(text) for name, text in markup.tags.items() if text}
    markers = tuple((start, cleaned(name)) for start, name in markup.markers)
    return replace(markup, tags=tags, markers=markers)


def _wav_tags(markup: Markup) -> dict[str, str]:
    """Those that a WAV's own list can hold, under libsndfile's names. Its ID3 tag has them all."""
    tags = {"software": SOFTWARE}
    for name in filter(markup.tags.get, _WAV_TAGS):
        start = markup.tags[name].encode()[:_MAX_WAV_TAG_BYTES]
        tags["tracknumber" if name == "track" else name] = start.decode(errors="ignore")
    return tags


def _supported_rate(kind: str, rate: int) -> int:
    if kind == "MP3":
        return next((allowed for allowed in _MP3_RATES if allowed >= rate), _MP3_RATES[-1])
    return min(max(rate, 8000), 192_000) if kind == "OGG" else rate


def fits_16_bits(samples: np.ndarray) -> bool:
    steps = (block * 2**15 for block in blocks(samples))
    return all(np.array_equal(each, np.rint(each)) for each in steps)


def _write_sndfile(
    path: Path, kind: str, bits: int | None, samples: np.ndarray, rate: int, tags: dict[str, str]
) -> None:
    import soundfile

    if kind == "WAV" and bits and samples.size * bits // 8 > 2**32 - 2**26:  # with room for tags
        kind = "RF64"  # a plain WAV ends at 4 GB
    channels, subtype = len(samples), _SUBTYPES[bits]
    try:
        with soundfile.SoundFile(path, "w", rate, channels, subtype, format=kind) as file:
            for key, text in tags.items():
                setattr(file, key, text)
            for block in blocks(samples):  # one long write overflows the stack of Vorbis's encoder
                # Rounded here, with the reader's scale, to make a round trip exact.
                if bits in (16, 24):
                    full = 2 ** (bits - 1)
                    steps = np.rint(block * full).clip(-full, full - 1).astype(np.int32)
                    block = steps << (32 - bits)
                file.write(np.stack(list(block), 1))
    except soundfile.LibsndfileError as error:
        # libsndfile reports any failed write as a "System error", or as a fault of its encoder.
        is_full = shutil.disk_usage(path.parent).free < 1 << 20
        cause = os.strerror(errno.ENOSPC) if is_full else error.error_string
        raise OSError(f"Cannot write {kind} at {rate} Hz in {path.parent}: {cause}") from error
