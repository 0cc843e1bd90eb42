"""How many of the notes in people's MIDI files does `Score.load` keep? Does it own up to the rest?

    python benchmarks/midi_import.py FOLDER...

mido counts each file's notes. A file that is refused is named, and left out.
"""

import argparse
import re
from pathlib import Path

import mido
import numpy as np
from harness import report

from melody_hf import Score
from melody_hf.notices import collected


def counts(path: Path) -> tuple[int, int, int]:
    """The notes that the file has, those that are kept, and those that the notice leaves out."""
    events = (event for track in mido.MidiFile(path, clip=True).tracks for event in track)
    written = sum(event.type == "note_on" and event.velocity > 0 for event in events)
    with collected() as notices:
        kept = sum(len(staff.notes) for staff in Score.load(path).staves)
    left_out = " ".join(notices).partition("Notes left out:")[2].partition(".")[0]
    return written, kept, sum(map(int, re.findall(r"\d+", left_out)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", type=Path, nargs="+", metavar="FOLDER")
    folders = parser.parse_args().folders
    paths = sorted(path for each in folders for path in each.rglob("*.[mM][iI][dD]"))
    loaded = {}
    for path in paths:
        try:
            loaded[path] = counts(path)
        except ValueError as error:
            print(f"Refused: {error}")
    written, kept, left_out = np.transpose(list(loaded.values()))
    shares = kept / written
    report("Files, and their notes", f"{len(loaded)} and {written.sum()}")
    report("Mean share of a file's notes that are kept", f"{shares.mean():.3f}")
    report("Files that keep 98% or more", f"{np.sum(shares >= 0.98)}")
    report("The least share", f"{shares.min():.3f}, in {list(loaded)[shares.argmin()].name}")
    report("Files whose notice counts all the rest", f"{np.sum(kept + left_out == written)}")


if __name__ == "__main__":
    main()
