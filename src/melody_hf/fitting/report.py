"""Where a fitted recording was cut."""

from typing import NamedTuple


class Join(NamedTuple):
    """Times are in seconds."""

    at: float  # in the result
    leaves: float  # where in the input it stops
    resumes: float  # and where it goes on
    changed: tuple[float, float]  # the samples of the result that are not the input's own
    kind: str  # "clean"; "bridged" by the model; or "rough", where that was not allowed


class Fit(NamedTuple):
    joins: list[Join]  # a loop's last leads back to its start
    ending: float  # seconds of silence added; or, if negative, of quiet taken off the end

    def __str__(self) -> str:
        lines = [
            f"{clock(join.at)}: from {clock(join.leaves)} to {clock(join.resumes)}, {join.kind}"
            for join in self.joins
        ]
        if self.ending:
            change = "of silence added" if self.ending > 0 else "of quiet taken off"
            lines.append(f"At the end: {abs(self.ending):.3f} s {change}")
        return "\n".join(lines) or "Nothing was cut."


def clock(seconds: float) -> str:
    minutes, rest = divmod(round(seconds, 3), 60)
    return f"{minutes:.0f}:{rest:06.3f}"
