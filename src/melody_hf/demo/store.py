"""Finished takes on disk, each in a folder that is named by its id.

Version 1 of a folder has `take.json` and `picture.jpg`, with the sound in `mix.wav` and a WAV for
each layer, and perhaps `score.mid`; or `take.json` and a tune. A folder appears whole and is never
changed, so servers can share a store, and no file is replaced while it is read, which Windows
forbids.
"""

import contextlib
import json
import os
import re
import shutil
import threading
import time
import uuid
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from melody_hf.demo import limits
from melody_hf.files import check_writable, drafting_folder, seal

VERSION = 1
TAKE_ID = "^[0-9a-f]{32}$"
FACTS, PICTURE, SCORE = "take.json", "picture.jpg", "score.mid"
DRAFT = ".partial-"


class Take(NamedTuple):
    folder: Path
    facts: dict[str, Any]  # what the page shows of it, and the order that made it

    def sound(self, layer: str = "mix") -> Path:
        return self.folder / f"{layer}.wav"

    @property
    def file(self) -> Path:
        """What the pipeline is given."""
        return self.folder / self.facts["tune"] if "tune" in self.facts else self.sound()


class TakeStore:
    def __init__(self, scratch: Path, folder: Path | None = None) -> None:
        """Takes in `folder` stay until they are removed. With none, they expire in `scratch`."""
        self.scratch, self.cache = scratch, scratch / "gradio"
        self.folder, self.expires = folder or scratch / "takes", folder is None
        self.cache.mkdir()
        self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        check_writable(self.folder / FACTS)
        self._readers: Counter[str] = Counter()
        self._lock = threading.RLock()

    def facts(self, take: str) -> dict[str, Any] | None:
        """None if there is no such take. A ValueError if there is one that cannot be read."""
        if not re.fullmatch(TAKE_ID, take):
            return None
        try:
            with self._lock:
                facts = json.loads((self.folder / take / FACTS).read_bytes())
        except FileNotFoundError:
            return None
        except ValueError:
            facts = None
        if not isinstance(facts, dict) or facts.pop("version", None) != VERSION:
            raise ValueError("This take is damaged, or a newer melody-hf stored it. Try upgrading.")
        return facts

    def made_by(self, browser: str) -> list[str]:
        """Its takes, oldest first, without the tunes."""
        found = []
        for path in self.folder.glob(f"[!.]*/{FACTS}"):
            with contextlib.suppress(ValueError, OSError):
                facts = self.facts(path.parent.name)
                if facts and facts.get("browser") == browser and "tune" not in facts:
                    found.append((path.stat().st_mtime, path.parent.name))
        return [take for _, take in sorted(found)]

    @contextlib.contextmanager
    def reading(self, take: str) -> Iterator[Take | None]:
        """The take is not deleted during the block."""
        with self._lock:
            if facts := self.facts(take):
                os.utime(self.folder / take)  # what was used last expires last
            self._readers[take] += 1
        try:
            yield None if facts is None else Take(self.folder / take, facts)
        finally:
            with self._lock:
                self._readers -= Counter([take])

    @contextlib.contextmanager
    def drafting(self) -> Iterator[Take]:
        """An empty take to fill, which is deleted after the block unless it was added."""
        with drafting_folder(self.folder, DRAFT) as folder:
            yield Take(folder, {})

    def add(self, take: str, draft: Take) -> None:
        facts = json.dumps({"version": VERSION} | draft.facts)
        (draft.folder / FACTS).write_text(facts, encoding="ascii")
        seal(draft.folder / FACTS)
        try:
            draft.folder.rename(self.folder / take)
        except OSError:
            if self.facts(take) is None:  # or else the same request came twice
                raise

    def remove(self, take: str) -> bool:
        """Whether it is gone. It stays if it is being read."""
        hidden = self.folder / f"{DRAFT}{uuid.uuid4().hex}"
        with self._lock:
            if self._readers[take]:
                return False
            with contextlib.suppress(OSError):  # on Windows, another program may have it open
                (self.folder / take).rename(hidden)
        shutil.rmtree(hidden, ignore_errors=True)
        return not (self.folder / take).exists()

    def tidy(self) -> None:
        """Of all that expires, delete the old, and then the least recently used until it fits."""
        for draft in self.folder.glob(f"{DRAFT}*"):
            with contextlib.suppress(FileNotFoundError):
                if _is_old(draft.stat().st_mtime):  # of a server that was killed
                    shutil.rmtree(draft, ignore_errors=True)
        takes = self.folder.glob("[!.]*") if self.expires else ()
        entries = []
        for path in (*self.cache.iterdir(), *takes):
            with contextlib.suppress(FileNotFoundError):  # another thread has deleted it
                size = sum(file.stat().st_size for file in path.rglob("*"))
                entries.append((path.stat().st_mtime, size, path))
        total = sum(size for _, size, _ in entries)
        for used, size, path in sorted(entries):
            if not _is_old(used) and total <= limits.DISK_MEGABYTES * 1e6:
                break
            if path.parent == self.cache:
                shutil.rmtree(path, ignore_errors=True)
            elif not self.remove(path.name):
                continue
            total -= size


def _is_old(used: float) -> bool:
    return time.time() - used > 3600 * limits.TAKE_HOURS
