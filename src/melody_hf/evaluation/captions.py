"""Captions to generate from, and pairing them with audio files."""

import posixpath
from pathlib import Path

from melody_hf.data.sheets import read_captions, read_prompts
from melody_hf.evaluation.clips import UnreadClip, list_clips

YOUTUBE_ID_LENGTH = 11


def load_captions(path: Path) -> dict[str, str]:
    """By clip, from MusicCaps' CSV, a metadata sheet, a .txt of lines or a captioned folder."""
    if not path.exists():
        raise FileNotFoundError(
            f"There are no captions at {path}. Name a CSV, JSON Lines or text file, or a folder."
        )
    if path.is_dir():
        captions = {entry.name: entry.caption for entry in list_clips(path) if entry.caption}
    elif path.suffix.lower() == ".txt":
        lines = enumerate(read_captions(path).captions, 1)
        captions = {f"line {number}": text for number, text in lines}
    else:
        captions = read_prompts(path)
    if not captions:
        raise ValueError(
            f"Found no captions in {path}. Give a sheet with a caption column, or a .txt with one "
            "a line."
        )
    return captions


def with_captions(entries: list[UnreadClip], captions: dict[str, str]) -> list[UnreadClip]:
    """Give each the caption listed under its name, in any extension, or its YouTube id."""
    listed = {posixpath.splitext(name)[0]: text for name, text in captions.items()} | captions

    def caption(entry: UnreadClip) -> str | None:
        stem = posixpath.splitext(entry.name)[0]
        base = posixpath.basename(stem)
        names = (entry.name, stem, base, base.lstrip("[")[:YOUTUBE_ID_LENGTH])
        return next((listed[name] for name in names if name in listed), entry.caption)

    return [entry._replace(caption=caption(entry)) for entry in entries]
