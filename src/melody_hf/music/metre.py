"""Time signatures."""

import re
from dataclasses import dataclass

from melody_hf.music.keys import plain_signs

MIN_BPM, MAX_BPM = 20, 400  # of a plan


@dataclass(frozen=True)
class TimeSignature:
    count: int
    unit: int

    def __str__(self) -> str:
        return f"{self.count}/{self.unit}"

    @property
    def is_compound(self) -> bool:
        """Whether a beat is a dotted note that divides in three, as in 6/8."""
        return self.count in (6, 9, 12) and self.unit >= 8

    @property
    def beats(self) -> int:
        """In a bar. A tempo counts these."""
        return self.count // 3 if self.is_compound else self.count

    @property
    def quarters_per_beat(self) -> float:
        return 4 / self.unit * (3 if self.is_compound else 1)


def parse_time_signature(text: str) -> TimeSignature:
    match = re.fullmatch(r"([1-9][0-9]?)\s*[/⁄]\s*(2|4|8|16)", plain_signs(text))
    if not match or int(match[1]) > 32:
        raise ValueError(f'Cannot read the time signature {text!r}. Write it as "4/4" or "6/8".')
    return TimeSignature(int(match[1]), int(match[2]))
