"""What one process does for all in `prepare`: find what is outdated, and index the result."""

import dataclasses
import hashlib
import logging
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from melody_hf.data import layout, shards
from melody_hf.data.dataset import PreparedDataset
from melody_hf.data.index import INDEX, build_index, write_index
from melody_hf.data.shards import Entry
from melody_hf.data.source import Recording, Source

logger = logging.getLogger(__name__)

Journals = dict[Path, dict[str, Entry]]  # by shard, then by recording


@dataclasses.dataclass(frozen=True)
class Report:
    """What the prepared data set holds, including what earlier runs put there."""

    recordings: int
    clips: int
    seconds: float
    reused: int  # recordings that an earlier run had finished
    skipped: dict[str, str]  # name -> "unreadable", "missing", "silent" or "vocal"


class Job(NamedTuple):
    """One process's part."""

    recordings: Iterable[Recording]
    shard_numbers: range


class Update:
    """Nothing in `output` changes before `begin`."""

    def __init__(
        self, output: Path, source: Source, settings: dict[str, Any], overwrite: bool
    ) -> None:
        self.output, self.source, self.settings = output, source, settings
        manifest = layout.read_manifest(output) if (output / layout.MANIFEST).exists() else {}
        self._earlier_settings = manifest.get("settings", settings)
        before = shards.read_journals(output)
        self._kept = self._reusable(before, manifest.get("settings") == settings, overwrite)
        self._done = self._current(self._kept)
        self._reused = sum(not entry.skipped for entry in self._done.values())
        for name, entry in self._done.items():
            if entry.skipped and entry.skipped != "vocal":
                logger.warning("Skipped, as before: %s is %s.", name, entry.skipped)
        self._is_whole = (
            self._kept.keys() == before.keys()
            and manifest.get("shards") == _sizes(self._kept)
            and (source.stamps is None or source.stamps.keys() == self._done.keys())
        )
        self._is_indexed = _sizes([output / INDEX]) == {INDEX: manifest.get("index")}

    def jobs(self, count: int) -> list[Job | None]:
        """For `count` processes. None if all is up to date."""
        if self._is_whole and self._is_indexed:
            return [None] * count
        shares = (Source() if self._is_whole else self.source).shares(self._done, count)
        # Past the outdated shards too, or a run that is reading one could get a new one's bytes.
        first = shards.next_number(self.output)
        return [Job(own, range(first + n, sys.maxsize, count)) for n, own in enumerate(shares)]

    def begin(self) -> None:
        (self.output / "state.json").unlink(missing_ok=True)
        layout.write_manifest(self.output, self._earlier_settings)
        shards.remove_others(self.output, self._kept)
        shards.upgrade_shards(self._kept)
        # Only now is all that remains made with these settings.
        layout.write_manifest(self.output, self.settings)

    def finish(self, added: int) -> None:
        """`added` counts the recordings that all the processes have stored or skipped."""
        output, journals = self.output, shards.read_journals(self.output)
        expected, self._done = len(self._done) + added, self._current(journals)
        if len(self._done) < expected:
            raise OSError(
                f"{output} lacks {expected - len(self._done)} recordings that were prepared. Check "
                "that every machine sees the same folder, and run the command again."
            )
        digests = [entry.digest for _, entry in sorted(self._done.items()) if not entry.skipped]
        if not digests:
            shards.remove_others(output, ())
            raise ValueError(
                f"None of the {len(self._done)} recordings could be used. The warnings above name "
                "each cause."
            )
        fingerprint = hashlib.sha256("".join(digests).encode()).hexdigest()[:16]
        sizes = _sizes(journals)
        index = build_index(shards.read_listing(output / name) for name in sizes)
        finished = {
            "shards": sizes,
            "index": write_index(output, index),
            "fingerprint": fingerprint,
        }
        layout.write_datasets_index(output, list(sizes), fingerprint)
        layout.write_manifest(output, self.settings, **finished)
        instruments = PreparedDataset(output).instruments()  # so that no run has to survey them
        layout.write_manifest(output, self.settings, **finished, instruments=instruments)

    def report(self) -> Report:
        entries = self._done.values()
        return Report(
            recordings=sum(not entry.skipped for entry in entries),
            clips=sum(entry.clips for entry in entries),
            seconds=sum(entry.samples for entry in entries) / layout.SAMPLE_RATE,
            reused=self._reused,
            skipped={name: e.skipped for name, e in sorted(self._done.items()) if e.skipped},
        )

    def _reusable(self, journals: Journals, same_settings: bool, overwrite: bool) -> Journals:
        """The shards in which no recording has since changed or gone."""
        stamps = self.source.stamps
        stored = {name for each in journals.values() for name in each if not each[name].skipped}
        is_same_data = same_settings and (stamps is None or stored & stamps.keys())
        if stored and not is_same_data and not overwrite:
            raise FileExistsError(
                f"{self.output} was prepared from other data or with other models or settings. "
                "Name a new folder, or pass --overwrite."
            )

        def holds(name: str, entry: Entry) -> bool:
            return stamps is None or bool(entry.skipped) or stamps.get(name) == entry.stamp

        return {
            shard: entries
            for shard, entries in journals.items()
            if same_settings and all(holds(name, entry) for name, entry in entries.items())
        }

    def _current(self, journals: Journals) -> dict[str, Entry]:
        stamps = self.source.stamps
        return {
            name: entry
            for entries in journals.values()
            for name, entry in entries.items()
            if stamps is None or stamps.get(name) == entry.stamp
        }


def _sizes(files: Iterable[Path]) -> dict[str, int]:
    return {file.name: file.stat().st_size for file in files if file.exists()}
