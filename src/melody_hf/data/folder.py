"""Finding the recordings in a folder, and the labels that belong to each."""

import collections
import hashlib
import logging
import os
import posixpath
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path

from melody_hf.data.labels import Labels
from melody_hf.data.layout import MANIFEST
from melody_hf.data.sheets import SHEET_NAMES, read_captions, read_sheet
from melody_hf.data.source import Recording, Source
from melody_hf.music.plan import MIDI_SUFFIXES

logger = logging.getLogger(__name__)

PLAN_SUFFIXES = (".plan.toml", ".mid", ".midi")
# A file with such a name is meant as audio, and is reported if it is not. Any other is judged by
# its first bytes.
_AUDIO_NAME = re.compile(
    r"\.(aac|ac3|aif[cf]?|amr|ape|au|caf|dsf|flac|m4[ab]|mka|mp[234c]|og[ag]|opus|tta|w64|wave?"
    r"|web[am]|wma|wv"
    r"|3gp|asf|avi|flv|m2?ts|m4v|mkv|mov|mpe?g|ogv|vob|wmv)$",  # a video gives its sound track
    re.IGNORECASE,
)
# What usually lies beside music, and needs no mention.
_COMPANION_NAME = re.compile(
    r"(\.(txt|md|csv|tsv|jsonl?|parquet|jpe?g|png|gif|webp|pdf|cue|log|m3u8?|nfo|ini|db)"
    r"|(^|/)(readme|licen[cs]e|copying))$",
    re.IGNORECASE,
)
_AUDIO_START = re.compile(
    rb"(RIF[FX]|RF64)....(WAVE|AVI )|FORM....AIF|fLaC|OggS|ID3[\2-\4]|\.snd|caff\0|\x1a\x45\xdf\xa3"
    rb"|....ftyp(M4A|M4V|mp4|iso|dash|qt|3gp)|\xff[\xfb\xfa\xf3\xf2\xe3\xf1\xf9]",
    re.DOTALL,
)


def list_files(folder: Path) -> list[str]:
    """Sorted relative paths, through links, without hidden files and prepared data sets."""
    names, visited = [], set()
    for parent, folders, files in os.walk(folder, followlinks=True, onerror=_warn_unlisted):
        real = Path(parent).resolve()
        if real in visited or MANIFEST in files:
            folders.clear()
            continue
        visited.add(real)
        folders[:] = sorted(name for name in folders if not name.startswith((".", "__MACOSX")))
        prefix = Path(parent).relative_to(folder)
        names += [(prefix / name).as_posix() for name in files if not name.startswith(".")]
    return sorted(names)


def folder_source(folder: Path, files: list[str], encoding: str | None = None) -> Source:
    """The recordings among `files`."""
    audio = [name for name in files if _is_audio(folder / name)]
    if not audio:
        advice = "Name a folder with files such as WAV or MP3."
        raise ValueError(f"Found no audio in {folder}. {advice}")
    plans = {_loose(name): name for name in files if name.lower().endswith(PLAN_SUFFIXES)}
    others = sorted(set(files) - set(audio) - set(plans.values()))
    _warn_of([name for name in others if not _COMPANION_NAME.search(name)], "they are not audio")
    listed = _labels_of(folder, files, audio, encoding)
    recordings = []
    for name in audio:
        labels = listed.pop(name)
        shown = _shown(name)
        beside = (plans.get(_loose(_stem(name) + suffix)) for suffix in PLAN_SUFFIXES)
        plan_file, *midi_files = (folder / plan if plan else None for plan in beside)
        own = plan_file, next(filter(None, midi_files), None)
        stamp = _stamp(folder / name, labels, *own)
        recordings.append(Recording(shown, folder / name, labels, stamp, shown, *own))
    used = {file for each in recordings for file in (each.plan_file, each.midi_file)}
    unused = [name for name in plans.values() if folder / name not in used]
    _warn_of(unused, "no recording has their name")
    recordings += [Recording(name, None, labels) for name, labels in listed.items()]
    stamps = {recording.name: recording.stamp for recording in recordings}
    return Source(recordings, stamps)


def _labels_of(
    folder: Path, files: list[str], names: list[str], encoding: str | None
) -> dict[str, Labels]:
    """For each of `names`, from the sheets and the .txt beside it; and the sheets' other rows."""
    listed: dict[str, Labels] = {}
    for name, labels in _sheet_rows(folder, files, names, encoding):
        listed[name] = listed[name].merged(labels) if name in listed else labels
    texts = {_loose(name): name for name in files if name.lower().endswith(".txt")}
    for name in names:
        listed.setdefault(name, Labels())
        if text := texts.get(_loose(f"{name}.txt")) or texts.get(_loose(f"{_stem(name)}.txt")):
            listed[name] = listed[name].merged(read_captions(folder / text, encoding))
    return listed


def midi_source(folder: Path, files: list[str], encoding: str | None = None) -> Source:
    """The MIDI files among `files`, as recordings with no audio."""
    names = [name for name in files if name.lower().endswith(MIDI_SUFFIXES)]
    plans = {_loose(name): name for name in files if name.lower().endswith(PLAN_SUFFIXES[0])}
    listed, recordings = _labels_of(folder, files, names, encoding), []
    for name in names:
        plan = plans.get(_loose(_stem(name) + PLAN_SUFFIXES[0]))
        plan_file, shown = folder / plan if plan else None, _shown(name)
        stamp = _stamp(folder / name, listed[name], plan_file, folder / name)
        recordings.append(
            Recording(shown, None, listed[name], stamp, shown, plan_file, folder / name)
        )
    return Source(recordings, {recording.name: recording.stamp for recording in recordings})


def _shown(name: str) -> str:
    return os.fsencode(name).decode(errors="backslashreplace")  # Arrow holds only valid UTF-8


def _warn_of(unread: list[str], reason: str) -> None:
    if unread:
        shown = ", ".join(unread[:10]) + (f" and {len(unread) - 10} more" * (len(unread) > 10))
        logger.warning("Not read, since %s: %s.", reason, shown)


def _sheet_rows(
    folder: Path, files: list[str], names: list[str], encoding: str | None
) -> Iterator[tuple[str, Labels]]:
    """Rows under their file's name, though typed in another case, or with no suffix or folder.

    Among MIDI files, the row of a recording is that of the file beside it.
    """
    exact = set(names)
    are_midi = all(name.lower().endswith(MIDI_SUFFIXES) for name in names)
    by_path, by_name = collections.defaultdict(set), collections.defaultdict(set)
    for name in names:
        for spelling in (_loose(name), _loose(_stem(name))):
            by_path[spelling].add(name)
            by_name[posixpath.basename(spelling)].add(name)
    for sheet in (name for name in files if posixpath.basename(name).lower() in SHEET_NAMES):
        for typed, labels in read_sheet(folder / sheet, encoding):
            if are_midi and _AUDIO_NAME.search(typed):
                typed = _stem(typed)
            name = posixpath.normpath(posixpath.join(posixpath.dirname(sheet), typed))
            if name not in exact:
                parts = _loose(name).split("/")
                # For another machine's full path.
                tails = ("/".join(parts[start:]) for start in range(len(parts)))
                matches = next((by_path[tail] for tail in tails if tail in by_path), None)
                matches = matches or by_name.get(_loose(typed))
                if matches and len(matches) > 1:
                    doubt = f"{typed} could be any of {sorted(matches)}"
                    raise ValueError(f"{folder / sheet}: {doubt}. Give it in full.")
                name = min(matches) if matches else name
            yield name, labels


def _is_audio(path: Path) -> bool:
    if _AUDIO_NAME.search(path.name):
        # A broken link is reported; a pipe would never end.
        return path.is_file() or not path.exists()
    if not path.is_file() or not os.access(path, os.R_OK):
        return False
    with path.open("rb") as file:
        return _AUDIO_START.match(file.read(16)) is not None


def _stamp(path: Path, labels: Labels, plan_file: Path | None, midi_file: Path | None) -> str:
    def state(file: Path) -> tuple[int, int] | None:
        status = file.stat() if os.access(file, os.R_OK) else None  # a chmod counts as a change
        return status and (status.st_size, status.st_mtime_ns)

    facts: tuple[object, ...] = (state(path), labels)
    if labels.key or labels.chords or plan_file:
        facts += (labels.key, labels.chords, labels.time_signature, plan_file and state(plan_file))
    if midi_file:
        facts += (state(midi_file), labels.time_signature)
    return hashlib.sha256(ascii(facts).encode()).hexdigest()[:16]


def _stem(name: str) -> str:
    return posixpath.splitext(name)[0]


def _loose(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


def _warn_unlisted(error: OSError) -> None:
    logger.warning("Skipped the folder %s: %s.", error.filename, error.strerror)
