"""Is the band the one that was asked for? From plans alone, with no audio.

    python benchmarks/casting.py musiccaps-public.csv [--batch 1] [--misses]

The prompts are captions of MusicCaps, and casting.toml has what each of them asks for. An
instrument counts as cast if it plays in a section of a 10 s plan.
"""

import csv
import tomllib
from collections import defaultdict
from pathlib import Path

from harness import load_pipeline, make_parser, report, seeded

from melody_hf import MeLoDyPipeline
from melody_hf.notices import collected

LABELS = tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))
FIGURES = {
    "named": "Named instruments that are cast",
    "absent": "Instruments that are ruled out, and stay out",
    "sings": "Captions with singing that get the notice",
    "instrumental": "Captions with no voice that get none",
}


def cast(pipe: MeLoDyPipeline, caption: str, seed: int) -> tuple[set[str], bool]:
    """Who plays, and whether there is a notice about singing."""
    with collected() as notices:
        plan = pipe.plan(caption, 10, generator=seeded(seed))
    parts = (names for section in plan.sections for names in (section.parts or {}).values())
    return {name for names in parts for name in names}, any("singing" in each for each in notices)


def plays(label: str, band: set[str]) -> bool:
    return not band.isdisjoint(LABELS["groups"].get(label, [label]))


def main() -> None:
    parser = make_parser(__doc__, FIGURES)
    parser.add_argument("captions", type=Path, help="MusicCaps' CSV file")
    parser.add_argument("--misses", action="store_true", help="print each trial that fails")
    parser.add_argument("--batch", choices=LABELS["batches"], default=max(LABELS["batches"]))
    arguments = parser.parse_args()
    with arguments.captions.open(encoding="utf-8", newline="") as file:
        captions = {row["ytid"]: row["caption"] for row in csv.DictReader(file)}
    pipe = load_pipeline(arguments.model)
    trials: dict[str, dict[str, bool]] = defaultdict(dict)
    for seed, (clip, labels) in enumerate(LABELS["batches"][arguments.batch].items()):
        band, has_notice = cast(pipe, captions[clip], seed)
        for label in labels["named"]:
            trials["named"][f"{clip}: {label}"] = plays(label, band)
        for label in labels.get("absent", ()):
            trials["absent"][f"{clip}: {label}"] = not plays(label, band)
        if "sings" in labels:
            kind = "sings" if labels["sings"] else "instrumental"
            trials[kind][clip] = has_notice == labels["sings"]
    for kind in arguments.only:
        passed, count = sum(trials[kind].values()), len(trials[kind])
        report(FIGURES[kind], f"{passed / count:.3f} ({passed} of {count})")
        if arguments.misses:
            print(*(f"  {name}\n" for name, is_met in trials[kind].items() if not is_met), sep="")


if __name__ == "__main__":
    main()
