"""MP3 and its ID3 tags, through FFmpeg, since libsndfile's hold only Latin-1."""

import io
import struct
from collections.abc import Iterator
from fractions import Fraction
from typing import Any, BinaryIO

import av
import numpy as np

from melody_hf.audio.blocks import BLOCK, blocks
from melody_hf.audio.markup import SCORE_TAG, Markup, picture_format, to_tags

# The frames that FFmpeg has no name for, under Vorbis's.
FRAMES = {
    "initialkey": "TKEY",
    "isrc": "TSRC",
    "lyricist": "TEXT",
    "mood": "TMOO",
    "remixer": "TPE4",
    "subtitle": "TIT3",
    SCORE_TAG: f"id3v2_priv.{SCORE_TAG}",  # a private frame, which players do not show
}
_MAX_CHAPTERS = 255
# LAME's own default, 5, shapes the noise. At our bit rates that takes twice as long, for no gain
# that benchmarks/mp3.py can find.
QUALITY = 7


def write_mp3(file: BinaryIO, samples: np.ndarray, rate: int, markup: Markup) -> None:
    layout = "mono" if len(samples) == 1 else "stereo"
    channel_bit_rate = 128_000 if rate >= 32000 else 80_000 if rate >= 16000 else 32_000
    with av.open(file, "w", format="mp3") as container:
        options = {"compression_level": str(QUALITY)}
        stream: Any = container.add_stream("libmp3lame", rate, options, layout=layout)
        stream.codec_context.bit_rate = channel_bit_rate * len(samples)
        container.set_chapters(list(_chapters(markup, rate, samples.shape[1])))
        _write_tags(container, markup, rate)
        for number, block in enumerate(blocks(samples)):
            planes = np.ascontiguousarray(block)
            frame = av.AudioFrame.from_ndarray(planes, format="fltp", layout=layout)
            frame.sample_rate, frame.pts = rate, number * BLOCK
            container.mux(_with_whole_delay(stream.encode(frame)))
        container.mux(_with_whole_delay(stream.encode(None)))


def id3_tag(markup: Markup, rate: int) -> bytes:
    """For a WAV file, whose own list holds few tags. It is an MP3 with no sound."""
    options = {"write_xing": "0", "fflags": "+bitexact"}  # nor the name of FFmpeg
    with av.open(tag := io.BytesIO(), "w", format="mp3", container_options=options) as container:
        container.add_stream("libmp3lame")
        _write_tags(container, markup, rate)
    return tag.getvalue()


def _write_tags(container: av.container.OutputContainer, markup: Markup, rate: int) -> None:
    for name, text in to_tags(markup, rate).items():
        is_ffmpegs = name.startswith(("comment", "lyrics"))
        container.metadata[FRAMES.get(name) or (name if is_ffmpegs else name.upper())] = text
    if markup.bpm:
        container.metadata["TBPM"] = str(round(markup.bpm))  # by the standard; "BPM" is exact
    if markup.cover:
        codec = {"png": "png", "jpeg": "mjpeg"}[picture_format(markup.cover)]
        picture = av.Packet(markup.cover)
        picture.stream = container.add_mux_stream(codec, width=1, height=1)
        picture.stream.metadata["comment"] = "Cover (front)"
        container.mux(picture)
    container.start_encoding()


def _chapters(markup: Markup, rate: int, length: int) -> Iterator[Any]:
    markers = markup.markers[:_MAX_CHAPTERS]
    edges = [*(round(start * rate) for start, _ in markers), length]
    for number, (_, name) in enumerate(markers):
        times = {"start": edges[number], "end": edges[number + 1], "time_base": Fraction(1, rate)}
        yield {"id": number, **times, "metadata": {"title": name}}


def _with_whole_delay(packets: list[Any]) -> list[Any]:
    """The MP3's header tells players to skip the encoder's delay, as the first packet states it.

    The FFmpeg of PyAV 19 states no more there than that packet holds, so music at 24 kHz or less
    would start 529 samples late.
    """
    for packet in packets:
        if packet.pts < 0 and packet.has_sidedata("skip_samples"):
            skip = packet.get_sidedata("skip_samples")
            skip.update(struct.pack("<I", -packet.pts) + bytes(skip)[4:])
            packet.set_sidedata(skip)
    return packets
