"""All that an audio file says besides its samples, and how that is spelled as text tags."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from melody_hf import __version__

RECIPE_VERSION = 2
SCORE_TAG = "melody_hf_score"
SOFTWARE = f"melody_hf {__version__}"
# These describe one encoding of one sound, so they would be false in any other file.
_TECHNICAL = re.compile(
    "encoder|software|tlen|tflt|duration|creation_time|(major|compatible)_brands?|minor_version|"
    "handler_name|vendor_id|itun(smpb|norm)|acoustid_fingerprint|"
    "(replaygain_|r128_|mp3gain_|id3v2_priv|waveformatextensible_|_statistics_).*"
)


@dataclass(frozen=True)
class Markup:
    """Times are in seconds. None stands for what is not known."""

    tags: Mapping[str, str] = field(default_factory=dict)  # "title", "artist" and so on
    cover: bytes | None = field(default=None, repr=False)  # a PNG or JPEG file
    bpm: float | None = None
    key: str | None = None  # we write "F#m"; other programs write "F# minor" or "11A" too
    tonic: int | None = None  # in semitones above C
    metre: tuple[int, int] | None = None
    loop: tuple[float, float] | None = None  # its start and its end
    markers: tuple[tuple[float, str], ...] = ()
    recipe: str | None = None  # JSON
    score: str | None = field(default=None, repr=False)  # as music/score_tag.py packs it
    has_floats: bool = False  # whether 24 bits would round its samples

    def delayed(self, seconds: float) -> "Markup":
        """For the same music after an intro of `seconds`."""
        loop = self.loop and (self.loop[0] + seconds, self.loop[1] + seconds)
        markers = tuple((start + seconds, name) for start, name in self.markers)
        return replace(self, loop=loop, markers=markers)

    def loop_samples(self, rate: int) -> range:
        """Empty if there is no loop."""
        start, end = self.loop or (0, 0)
        return range(round(start * rate), round(end * rate))


def to_tags(markup: Markup, rate: int) -> dict[str, str]:
    """Under FFmpeg's names, or else Vorbis's, in lower case. Without the markers and the cover."""
    tags = {}
    # RPG Maker MV looks for these in the first 255 bytes. It reads their digits on into the size of
    # the next tag, whose lowest byte must therefore be no digit. The software's is too short.
    if loop := markup.loop_samples(rate):
        tags = {"loopstart": str(loop.start), "looplength": str(len(loop))}
    own = {
        "bpm": markup.bpm and f"{round(markup.bpm, 3):g}",
        "initialkey": markup.key,
        "timesignature": markup.metre and "{}/{}".format(*markup.metre),
        "melody_hf": markup.recipe,
        SCORE_TAG: markup.score,
    }
    tags |= {"software": SOFTWARE} | {name: str(text) for name, text in own.items() if text}
    return tags | {name: text for name, text in markup.tags.items() if name not in tags}


def from_tags(file_tags: Mapping[str, str], rate: int) -> Markup:
    """The reverse of `to_tags`. A tempo, metre or loop that cannot be read stays a plain tag."""
    tags = {name: text for name, text in file_tags.items() if not _TECHNICAL.fullmatch(name)}
    if tags.get("language") == "und":  # what MP4 says where none was given
        del tags["language"]

    def take(name: str, pattern: str) -> str | None:
        return tags.pop(name) if re.fullmatch(pattern, tags.get(name, "").strip()) else None

    tempi = (take(name, r"[1-9][0-9]{1,2}([.,][0-9]+)?") for name in ("bpm", "tbpm"))
    bpm, whole_bpm = (float(text.replace(",", ".")) if text else None for text in tempi)
    if whole_bpm and abs(whole_bpm - (bpm or 0)) > 0.5:  # ID3's own, which a DJ's program corrects
        bpm = whole_bpm
    count, _, unit = (take("timesignature", "[1-9][0-9]?/(2|4|8|16)") or "").partition("/")
    start, length, end = (take(f"loop{each}", "[0-9]{1,12}") for each in ("start", "length", "end"))
    first = int(start or 0)
    last = first + int(length) if length else int(end or 0)
    return Markup(
        bpm=bpm,
        key=tags.pop("initialkey", None) or tags.pop("key", None),
        metre=(int(count), int(unit)) if count else None,
        # A start alone means that the loop runs to the end, to which `within` cuts it.
        loop=(first / rate, last / rate or math.inf) if start or last else None,
        recipe=tags.pop("melody_hf", None),
        score=tags.pop(SCORE_TAG, None),
        tags=tags,
    )


def within(markup: Markup, seconds: float) -> Markup:
    """Without what lies past the end of the sound."""
    start, end = markup.loop or (0, 0)
    end = min(end, seconds)
    markers = tuple(sorted(marker for marker in markup.markers if 0 <= marker[0] < seconds))
    return replace(markup, loop=(start, end) if start < end else None, markers=markers)


def picture_format(cover: bytes) -> str:
    return "png" if cover.startswith(b"\x89PNG") else "jpeg"
