"""A score within a take's file: a version, a colon, and its MIDI, deflated and in base 64."""

import base64
import zlib
from pathlib import Path

VERSION = "1"
MAX_BYTES = 16 << 20  # once inflated


def tag_of_midi(content: bytes) -> str:
    return f"{VERSION}:{base64.b64encode(zlib.compress(content, 9)).decode()}"


def midi_of_tag(tag: str) -> bytes:
    version, _, packed = tag.partition(":")
    if version != VERSION and version.isdigit():
        raise ValueError(f"Its score has format version {version[:9]}. Upgrade melody-hf.")
    inflater = zlib.decompressobj()
    try:
        content = inflater.decompress(base64.b64decode(packed), MAX_BYTES)
    except (ValueError, zlib.error):
        content = b""
    if not inflater.eof:
        raise ValueError("Its score is damaged. Use the file as it was saved.")
    return content


def read_score_tag(path: Path) -> str:
    from melody_hf.audio.decode import AudioFile  # slow to import

    try:
        with AudioFile(path) as file:
            tag = file.read_markup().score
    except ValueError as error:
        raise ValueError(f"{path} is neither MIDI nor a take. Name a .mid file.") from error
    if tag is None:
        raise ValueError(
            f"{path} carries no score. Only a take of a checkpoint that reads notes has one, if it "
            "was saved with its recipe and not edited since. Name a .mid file."
        )
    return tag
