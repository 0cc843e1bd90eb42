"""Does a revision play its score as well as a fresh take? Do a take's layers add up to it?

    pip install --no-deps basic-pitch==0.4.0
    python benchmarks/revising.py --transcriber nmp.onnx --soundfont FluidR3_GM.sf2

Only `basic_pitch/saved_models/icassp_2022/nmp.onnx` is read from that package.
"""

import argparse
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from editing import onsets
from harness import RATE, load_pipeline, make_parser, report, seeded
from transcription import f1, synthesize, transcribe, written

from melody_hf import MeLoDyPipeline, MeLoDyPipelineOutput, Score
from melody_hf.music.keys import parse_key
from melody_hf.notices import collected

PROMPTS = (
    *("pop", "jazz trio", "funk", "reggae", "bossa nova", "country", "rock", "disco", "synthwave"),
    *("blues", "house", "folk", "soul", "chiptune", "hip hop", "lo-fi", "bluegrass", "salsa"),
    *("corporate pop", "swing jazz"),
)
SECONDS = 12
PITCHES = ("C", "Db", "D", "Eb", "E", "F", "F#", "G", "Ab", "A", "Bb", "B")
Take = MeLoDyPipelineOutput


def edited(score: Score) -> Score:
    """With the notes of its middle third a tone higher, on its first staff."""
    first, *others = score.staves
    middle = [abs(note.start / score.duration - 0.5) < 1 / 6 for note in first.notes]
    notes = [n._replace(pitch=n.pitch + 2 * up) for n, up in zip(first.notes, middle, strict=True)]
    return replace(score, staves=[replace(first, notes=notes), *others])


def changes(take: Take, other_prompt: str) -> dict[str, dict[str, Any]]:
    plan, band = take.plans[0], take.recipes[0]["band"]
    key = parse_key(plan.key)
    return {
        "A shorter take": {"audio_duration": SECONDS - 3},
        "Another key and tempo": {
            "key": f"{PITCHES[(key.tonic + 2) % 12]} {key.quality}",
            "bpm": 1.1 * plan.bpm,
        },
        "A part redone": {"redo": [*band][-1]},
        "A section redone": {"redo": "chorus"},
        "A lower intensity": {"intensity": 0.25},
        "Another band": {"band": {"harmony": "electric piano"}},
        "A cover": {"prompt": other_prompt},
        "A loop": {"loop": True},
        "An edited score": {"score": edited(take.scores[0])},
    }


def revisions(pipe: MeLoDyPipeline, takes: list[Take], args: argparse.Namespace) -> None:
    scores = defaultdict(list)
    for number, take in enumerate(takes):
        outputs = {"A fresh take": take}
        for name, change in changes(take, PROMPTS[number - 1]).items():
            outputs[name] = pipe(like=take, **change, **seed_for(change, args.seed - number))
        for name, out in outputs.items():
            audio, score = out.audios[0, 0], out.scores[0]
            played = audio, synthesize(score, len(audio), args.soundfont)
            scores[name].append(
                [f1(transcribe(x, args.transcriber), written(score)) for x in played]
            )
    for name, pairs in scores.items():
        ours, ceiling = np.mean(pairs, 0)
        report(f"{name}: F1, and its share of FluidSynth's", f"{ours:.2f}, {ours / ceiling:.2f}")


def seed_for(change: dict[str, Any], seed: int) -> dict[str, Any]:
    """Only `redo` draws a new one."""
    return {"generator": seeded(seed)} if "redo" in change else {}


def layers(pipe: MeLoDyPipeline, takes: list[Take], args: argparse.Namespace) -> None:
    figures = defaultdict(list)
    for number, take in enumerate(takes):
        own = take.audios[0, 0]
        curve, notes = onsets(own), transcribe(own, args.transcriber)
        total = sum(layer.audios for layer in pipe.layers(like=take).values())
        again = pipe(like=take, generator=seeded(args.seed - 1 - number)).audios
        for name, [[audio]] in {"The layers' sum": total, "Another performance": again}.items():
            correlation = np.corrcoef(curve, onsets(audio))[0, 1]
            figures[name].append([correlation, f1(transcribe(audio, args.transcriber), notes)])
    for name, rows in figures.items():
        report(
            f"{name}: the take's onsets, and its notes", "{:.2f}, {:.2f}".format(*np.mean(rows, 0))
        )


MEASURES = {measure.__name__: measure for measure in (revisions, layers)}


def main() -> None:
    parser = make_parser(__doc__, MEASURES)
    parser.add_argument("--transcriber", type=Path, required=True, help="Basic Pitch's ONNX file")
    parser.add_argument("--soundfont", type=Path, required=True, help="of General MIDI")
    parser.add_argument("--seed", type=int, default=1000, help="the first take's")
    parser.add_argument("--limit", type=int, help="at most so many takes")
    args = parser.parse_args()
    pipe, layout = load_pipeline(args.model), {"sample_rate": RATE, "channels": 1}
    with collected():
        takes = [
            pipe(prompt, SECONDS, form="verse chorus", generator=seeded(seed), **layout)
            for seed, prompt in enumerate(PROMPTS[: args.limit], args.seed)
        ]
        for name in args.only:
            MEASURES[name](pipe, takes, args)


if __name__ == "__main__":
    main()
