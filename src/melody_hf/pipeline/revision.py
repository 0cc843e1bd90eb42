"""How one output differs from the take that it is like."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from melody_hf.music.plan import Section
from melody_hf.pipeline.takes import Recipe, Take

LENGTHS = ("audio_duration", "bars")
FORMAT = frozenset(["sample_rate", "channels", "loudness"])  # which leave the music as it is
# Other changes are of the notes, of the style, or else only of the performance.
PLAYERS = frozenset(["band", "parts", "intensity"])
NOTES = PLAYERS | {*LENGTHS, "hits", "loop", "key", "bpm", "ending", "redo", "plan", "score"}
STYLE = frozenset(["prompt", "negative_prompt", "prompt_embeds", "reference_audio"])
SOUND = STYLE | {"model", "loras"}


class Redone(NamedTuple):
    """Seconds of the revised plan in which some parts are written anew."""

    start: float
    end: float
    parts: Collection[str]  # or single players, such as "harmony piano"

    def covers(self, section: Section) -> bool:
        return self.start < ((section.start or 0) + (section.end or 0)) / 2 < self.end


@dataclass(frozen=True)
class Revision:
    take: Take
    changes: frozenset[str]  # names of arguments, and of fields of the recipe
    arguments: Recipe | None = None  # the take's and the call's; None if the piece is not kept
    also: Sequence[str] = ()  # likewise, as in a recipe
    redone: Sequence[Redone] = ()

    @property
    def keeps_sound(self) -> bool:
        """Whether it draws on the take's samples. If not, its own recipe can make it again."""
        is_wanted = self.changes & NOTES or "like" in self.take.recipe["also"]
        is_possible = self.arguments is not None and self.take.is_whole
        return bool(is_wanted and is_possible and not self.changes & SOUND)

    @property
    def keeps_samples(self) -> bool:
        """Another seed or setting, with no other change, asks for a new performance."""
        is_performance = (
            self.changes - FORMAT - {"callback_on_step_end"} and not self.changes & NOTES
        )
        return self.keeps_sound and not is_performance

    @property
    def is_cover(self) -> bool:
        """A score that the user gave is not arranged anew."""
        return bool(self.changes & STYLE) and "score" not in self.also

    @property
    def recipe(self) -> Recipe:
        """The fields in which its recipe is not that of an ordinary request."""
        own: Recipe = {"changed": sorted(self.changes)} if self.changes else {}
        if self.arguments is None:
            return own
        return own | {
            "arguments": self.arguments,
            "also": [*self.also, *["like"] * self.keeps_sound],
        }
