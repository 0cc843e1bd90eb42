"""The votes of a listening test: one JSON object a line, only ever appended."""

import json
import logging
import os
import random
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from melody_hf.evaluation.listening.pairs import Pair

logger = logging.getLogger(__name__)

FORMAT_VERSION = 1
QUESTIONS = ("musicality", "quality", "text_correlation")
WINNERS = ("A", "B", "tie")


class Vote(NamedTuple):
    listener: str
    pair: str
    digest: str
    first: str  # the system that was shown as clip 1
    winners: dict[str, str]  # for each question


class Trial(NamedTuple):
    pair: Pair
    order: str  # "AB" or "BA": the systems as clips 1 and 2


def trials(pairs: Sequence[Pair], listener: str) -> list[Trial]:
    """A listener's own order of the pairs, with each system first in half of them.

    A restart does not change it.
    """
    rng = random.Random(listener)
    orders = rng.sample(["AB", "BA"], 2) * len(pairs)
    count = len(pairs)
    return list(map(Trial, rng.sample(pairs, count), rng.sample(orders[:count], count)))


class VoteFile:
    """A listener's first vote on a pair counts, and any later one is dropped."""

    def __init__(self, path: Path, pairs: Sequence[Pair]) -> None:
        self.path, self._lock = path, threading.Lock()
        self._votes: dict[tuple[str, str], Vote] = {}
        digests = {pair.name: pair.digest for pair in pairs}
        lines = path.read_bytes().splitlines() if path.exists() else []
        for number, line in enumerate(lines, 1):
            if vote := _parse(line, f"{path}, line {number}"):
                if digests.get(vote.pair) != vote.digest:
                    raise ValueError(
                        f"{path}, line {number} is a vote on other audio than these folders' "
                        f"{vote.pair!r}. Name the folders that it was cast on, in the same order, "
                        "or start another file with --votes."
                    )
                self._votes.setdefault((vote.listener, vote.pair), vote)

    @property
    def votes(self) -> list[Vote]:
        return list(self._votes.values())

    def has(self, listener: str, pair: Pair) -> bool:
        return (listener, pair.name) in self._votes

    def add(self, vote: Vote) -> None:
        """Returns once the vote is on the disk."""
        with self._lock:
            if (vote.listener, vote.pair) in self._votes:
                return
            line = json.dumps({"format_version": FORMAT_VERSION, **vote._asdict()}).encode() + b"\n"
            with self.path.open("a+b") as file:
                file.seek(max(0, file.tell() - 1))
                # By a crash in the middle of the last write.
                is_torn = file.read(1) not in (b"", b"\n")
                file.write(b"\n" * is_torn + line)
                file.flush()
                os.fsync(file.fileno())
            self._votes[vote.listener, vote.pair] = vote


def _parse(line: bytes, where: str) -> Vote | None:
    text = line.decode("utf-8-sig", errors="replace").strip()
    if not text:
        return None
    refusal = ValueError(
        f"{where} is not a vote. Give --votes a file that `melody-hf listen` wrote, or a new name."
    )
    try:
        row = json.loads(text)
    except ValueError:
        if not '{"format_version"'.startswith(text[:17]):
            raise refusal from None
        logger.warning("%s was cut short, and is left out.", where)
        return None
    if not isinstance(row, dict) or not isinstance(version := row.get("format_version"), int):
        raise refusal
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{where} has format version {version}, newer than {FORMAT_VERSION}. Upgrade melody_hf."
        )
    *texts, winners = fields = [row.get(field) for field in Vote._fields]
    if not all(isinstance(field, str) for field in texts) or not isinstance(winners, dict):
        raise refusal
    if any(winners.get(question) not in WINNERS for question in QUESTIONS):
        raise refusal
    return Vote._make(fields)
