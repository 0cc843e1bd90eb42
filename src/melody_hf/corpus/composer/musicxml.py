"""The notes of a compressed MusicXML score.

music21 and partitura model all of notation. Pitches, lengths and dynamics are all that is needed
here, from thousands of scores.
"""

import zipfile
from dataclasses import dataclass, field
from pathlib import Path
from xml.etree import ElementTree

from melody_hf.corpus.theory import Note
from melody_hf.music.keys import semitones_above_c

DYNAMICS = {"ppp": 0.34, "pp": 0.42, "p": 0.52, "mp": 0.6, "mf": 0.68, "f": 0.78, "ff": 0.88}


@dataclass
class ScoreBar:
    signature: tuple[int, int]
    fifths: int
    tempo: float | None  # quarter notes a minute
    length: float = 0.0  # in quarter notes, as its notes' times are
    parts: list[list[Note]] = field(default_factory=list)


def read_score(path: Path) -> list[ScoreBar]:
    """In written order, with no repeats taken and no grace notes."""
    with zipfile.ZipFile(path) as archive:
        name = next(n for n in archive.namelist() if n.endswith("xml") and "META-INF" not in n)
        root = ElementTree.fromstring(archive.read(name))
    measures: list[ScoreBar] = []
    for part in root.findall("part"):
        reader = _PartReader()
        for index, element in enumerate(part.findall("measure")):
            notes, length = reader.read(element)
            if index == len(measures):
                measures.append(ScoreBar(reader.signature, reader.fifths, reader.tempo))
            measures[index].parts.append(notes)
            measures[index].length = max(measures[index].length, length)
    return measures


class _PartReader:
    """Holds what stays in force from one measure to the next."""

    def __init__(self) -> None:
        self.divisions, self.fifths, self.velocity = 1.0, 0, DYNAMICS["mp"]
        self.signature = (4, 4)
        self.tempo: float | None = None
        self.tied: dict[int, tuple[list[Note], int]] = {}  # by pitch: where the first note is

    def read(self, measure: ElementTree.Element) -> tuple[list[Note], float]:
        notes: list[Note] = []
        time = start = end = 0.0
        for element in measure:
            length = float(element.findtext("duration") or 0) / self.divisions
            if element.tag == "note" and length:
                if element.find("chord") is None:
                    start, time = time, time + length
                self._add(element, start, length, notes)
            elif element.tag in ("backup", "forward"):
                time += length if element.tag == "forward" else -length
            elif element.tag in ("attributes", "direction"):
                self._follow(element)
            end = max(end, time)
        return notes, end

    def _follow(self, element: ElementTree.Element) -> None:
        self.divisions = float(element.findtext("divisions") or self.divisions)
        self.fifths = int(element.findtext("key/fifths") or self.fifths)
        if count := element.findtext("time/beats"):
            unit = int(element.findtext("time/beat-type") or 4)
            self.signature = (int(count) if count.isdigit() else 0, unit)
        for mark in element.iterfind("direction-type/dynamics/*"):
            self.velocity = DYNAMICS.get(mark.tag, self.velocity)
        for sound in element.iterfind("sound[@tempo]"):
            self.tempo = float(sound.attrib["tempo"])

    def _add(
        self, element: ElementTree.Element, start: float, length: float, notes: list[Note]
    ) -> None:
        written = element.find("pitch")
        if written is None or element.find("cue") is not None:
            return
        pitch = semitones_above_c(written.findtext("step", "C"))
        pitch += round(float(written.findtext("alter", "0")))
        pitch += 12 * (int(written.findtext("octave", "4")) + 1)
        ties = {tie.get("type") for tie in element.findall("tie")}
        held = self.tied.pop(pitch, None)
        if held and "stop" in ties:
            home, index = held
            home[index] = home[index]._replace(length=home[index].length + length)
        else:
            is_short = element.find("notations/articulations/staccato") is not None
            notes.append(Note(start, length * (0.5 if is_short else 1), pitch, self.velocity))
            held = (notes, len(notes) - 1)
        if "start" in ties:
            self.tied[pitch] = held
