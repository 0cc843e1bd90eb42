"""Does the arranger write as the corpus does?

    melody-hf corpus -o held-out --no-audio --hours 12 --seed 100 --sources sources
    python benchmarks/arranging.py held-out --arranger FOLDER

Each piece's plan is arranged anew, from a wording of its caption that training never sees. For each
genre and part, the median over the arranger's staves is set beside the 10th and 90th percentiles of
the corpus's own. The lead is left out, since it plays the plan's tune.
"""

import argparse
import json
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from harness import report
from tqdm import tqdm

from melody_hf import Arranger, Plan, Score
from melody_hf.corpus import load_styles
from melody_hf.corpus.genre import genre_of
from melody_hf.models.mulan import pool_text
from melody_hf.music.chords import Chord
from melody_hf.music.plan import chords_in_beats
from melody_hf.music.score import Staff
from melody_hf.planning.arranging import write_score
from melody_hf.storage.loading import load_text_encoder

MEASURES = ("density", "range", "on the chord", "repetition")
NEAR = 0.1  # beats within which two onsets are the same
FEWEST_STAVES = 10  # of a genre's part, for percentiles to mean anything


def measures_of(score: Score, staff: Staff) -> list[float]:
    """Notes a beat in the bars where it plays; semitones, or for drums how many; the share of its
    notes that are in the chord; and the share of a bar's onsets that the bar before had too.
    """
    beats = score.beats_at([note.start for note in staff.notes]) + NEAR
    pitches, bar = np.array([note.pitch for note in staff.notes]), score.plan.beats_per_bar
    bars, places = np.divmod(beats, bar)
    starts, _, chords = zip(*chords_in_beats(score.plan), strict=True)
    under = [chords[index] for index in (np.searchsorted(starts, beats, "right") - 1).clip(0)]
    fits = [p % 12 in c.classes for p, c in zip(pitches, under, strict=True) if type(c) is Chord]
    is_drums = staff.part == "drums"
    repeated = []
    for number in np.intersect1d(bars, bars + 1):
        own, before = bars == number, bars == number - 1
        same = abs(places[own, None] - places[before]) < NEAR
        same &= pitches[own, None] == pitches[before] if is_drums else True
        repeated.append((same.any(1).mean() + same.any(0).mean()) / 2)
    return [
        len(beats) / len(set(bars)) / bar,
        len(set(pitches)) if is_drums else np.ptp(pitches),
        np.mean(fits) if fits and not is_drums else np.nan,
        np.mean(repeated) if repeated else np.nan,
    ]


def notes_a_second(score: Score) -> float:
    return sum(len(staff.notes) for staff in score.staves if staff.part != "lead") / score.duration


def at_intensity(plan: Plan, intensity: float) -> Plan:
    return replace(plan, sections=[replace(each, intensity=intensity) for each in plan.sections])


def compare(corpus: dict, arranged: dict) -> None:
    inside = total = 0
    for (genre, part), rows in sorted(corpus.items()):
        if len(rows) < FEWEST_STAVES:
            continue
        cells = []
        columns = zip(MEASURES, np.array(rows).T, np.array(arranged[genre, part]).T, strict=True)
        for name, theirs, ours in columns:
            if not np.isnan(theirs).all():
                (low, high), median = np.nanpercentile(theirs, [10, 90]), np.nanmedian(ours)
                is_inside = low <= median <= high
                inside, total = inside + is_inside, total + 1
                cells.append(
                    f"{name} {median:.2f} ({low:.2f} to {high:.2f})" + " OUT" * (not is_inside)
                )
        print(f"{genre}, {part}, {len(rows)} staves: {'; '.join(cells)}")
    report("Medians within the corpus's 10th to 90th percentiles", f"{inside} of {total}")


@torch.inference_mode()
def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("corpus", type=Path, help="with a seed that the arranger never saw")
    parser.add_argument("--arranger", required=True, help="its folder")
    parser.add_argument("--text_encoder", default="sentence-transformers/all-MiniLM-L6-v2")
    args = parser.parse_args()
    arranger = Arranger.from_pretrained(args.arranger, dtype=torch.float32)
    text, styles = load_text_encoder(args.text_encoder), load_styles()
    rows = list(map(json.loads, (args.corpus / "metadata.jsonl").read_text().splitlines()))
    corpus, arranged, ratios = defaultdict(list), defaultdict(list), []
    for seed, row in enumerate(tqdm(rows, disable=None)):
        original = Score.load((args.corpus / row["file_name"]).with_suffix(".mid"))
        plan = original.plan
        words = text["tokenizer"](row["held_out"][seed % len(row["held_out"])], return_tensors="pt")
        state = pool_text(text["text_encoder"], words.input_ids, words.attention_mask)[0]
        states = [state] * len(plan.sections)
        score = write_score(arranger, plan, states, seed)
        for table, own in ((corpus, original), (arranged, score)):
            for staff in (staff for staff in own.staves if staff.part != "lead"):
                table[genre_of(styles[row["style"]]).name, staff.part].append(
                    measures_of(own, staff)
                )
        if seed % 5 == 0 and notes_a_second(score):
            plans = (at_intensity(plan, intensity) for intensity in (0.2, 0.9))
            low, high = (notes_a_second(write_score(arranger, p, states, seed)) for p in plans)
            ratios.append(high / low)
    compare(corpus, arranged)
    report("Notes at intensity 0.9 against 0.2, same players: median", f"{np.median(ratios):.2f}")
    report("The share of pieces in which they are more", f"{np.mean(np.greater(ratios, 1)):.2f}")


if __name__ == "__main__":
    main()
