"""How well edits, loops and streams work: seams, levels, tempo and key, prompts, and a ten-minute
stream.

    python benchmarks/editing.py --corpus DATA --recordings FOLDER --embedder yamnet.onnx

DATA is the prepared corpus, whose held-out clips are used. docs/generating.md explains each figure.
"""

import argparse
import itertools
import resource
from pathlib import Path

import numpy as np
import torch

from melody_hf import MeLoDyPipeline, Timeline
from melody_hf.analysis.beats import Beat, estimate_beat
from melody_hf.audio.channels import to_mono
from melody_hf.audio.loudness import TARGET_RMS, rms
from melody_hf.audio.read import load_audio
from melody_hf.audio.spectra import log_mel
from melody_hf.data import PreparedDataset
from melody_hf.evaluation.embedders import load_embedder
from melody_hf.evaluation.musicality import scale_shares

RATE, CLIPS = 24_000, 20
RHYTHMIC = {"techno": 128, "hip hop": 90, "rock": 120, "reggae": 78, "funk": 104}
CHANGES = [
    ("harp", "techno"),
    ("rock", "flute"),
    ("piano", "hip hop"),
    ("drum and bass", "cello"),
    ("violin", "reggae"),
]
NEGATIVES = [  # a prompt, what to avoid, and the tagger's name for that
    ("cello and piano", "piano", "Piano"),
    ("jazz", "saxophone", "Saxophone"),
    ("guitar", "acoustic guitar", "Acoustic guitar"),
    ("electronic dance music", "techno", "Techno"),
    ("string instrument", "violin", "Violin, fiddle"),
]


def seeded(seed):
    return torch.Generator().manual_seed(seed)


def samples(seconds):
    return round(seconds * RATE)


def decibels(first, second):
    return 20 * np.log10(rms(first) / rms(second))


def bar_of(beat):
    """In seconds. Music with no beat has no like places, and gets any."""
    return 60 / beat.bpm * beat.beats_per_bar if beat else 2.0


def loop_bar(length, bpm):
    beats = round(length / RATE * bpm / 60) if bpm else 0
    return bar_of(bpm and Beat(bpm, 3 if beats % 4 else 4))


def seam_ratio(audio, seconds, bar):
    """The spectral change across 80 ms at `seconds`, over its median one and two bars to either
    side.
    """
    mel = log_mel(torch.from_numpy(audio), RATE).numpy()

    def change(at):
        frames = round(at * 100) + np.arange(-1, 2)
        return np.sqrt(np.square(mel[frames + 4] - mel[frames - 4]).mean())

    places = [
        at
        for bars in (-2, -1, 1, 2)
        if 0.2 < (at := seconds + bars * bar) < len(audio) / RATE - 0.2
    ]
    return change(seconds) / np.median([change(at) for at in places])


def scale_of(audio):
    """The best-fitting diatonic scale, as a place on the circle of fifths."""
    return int(scale_shares(audio).argmax()) * 7 % 12


def keeps_key(audio, given):
    return (scale_of(audio) - scale_of(given)) % 12 in (0, 1, 11)


def keeps_tempo(audio, bpm):
    beat = estimate_beat(audio, RATE)
    return beat is not None and any(
        abs(beat.bpm * factor / bpm - 1) < 0.03 for factor in (0.5, 1, 2)
    )


def share(results):
    return f"{sum(results)} of {len(results)}"


class Benchmark:
    def __init__(self, args):
        self.pipe, self.embedder = (
            MeLoDyPipeline.from_pretrained(args.model),
            load_embedder(args.embedder),
        )
        self.pipe.set_progress_bar_config(disable=True)
        data = PreparedDataset(args.corpus)
        held_out = data.indices("validation")[:CLIPS]
        self.beats = [data.beat(index) for index in held_out]
        middles = (self.middle(path) for path in sorted(args.recordings.glob("*.ogg")))
        self.clips = {
            "corpus": [data.audio(index, 0, samples(20)) for index in held_out],
            "recordings": list(
                itertools.islice((clip for clip in middles if clip is not None), CLIPS)
            ),
        }

    @staticmethod
    def middle(path):
        audio = load_audio(path)
        length, first = 20 * audio.sample_rate, audio.samples.shape[-1] // 2
        mono = to_mono(audio._replace(samples=audio.samples[:, first : first + length]))
        return (
            mono * np.float32(TARGET_RMS / 2 / rms(mono))
            if first > length and rms(mono) > 1e-3
            else None
        )

    def embed(self, audio):
        mean = self.embedder.analyse(audio, RATE)[0].mean(0)
        return mean / np.linalg.norm(mean)

    def label(self, audio, name):
        return self.embedder.analyse(audio, RATE)[1].mean(0)[self.embedder.labels.index(name)]

    def seams(self):
        for source, clips in self.clips.items():
            ratios, levels, tempi, keys, true_tempi, true_keys = {}, {}, [], [], [], []
            for seed, clip in enumerate(clips):
                # The crossfade into new music is centred 20 ms before the cut.
                beat = self.beats[seed] if source == "corpus" else estimate_beat(clip, RATE)
                cut, bar, pipe = 9 + seed * 0.047, bar_of(beat), self.pipe
                given, at = clip[: samples(cut)], samples(cut)
                longer = pipe.extend((RATE, given), seconds=7, generator=seeded(seed)).audios[0, 0]
                filled = pipe.inpaint(
                    (RATE, clip), [(cut, cut + 2.5)], generator=seeded(seed)
                ).audios[0, 0]
                out = pipe(
                    reference_audio=(RATE, clip),
                    audio_duration=8,
                    loop=True,
                    generator=seeded(seed),
                )
                twice, length = np.tile(out.audios[0, 0], 2), out.audios.shape[-1]
                chunks = list(
                    itertools.islice(
                        pipe.stream(reference_audio=(RATE, clip), generator=seeded(seed)), 3
                    )
                )
                streamed, first = np.concatenate(chunks, -1)[0], chunks[0].shape[-1]
                found = {
                    "untouched": [seam_ratio(clip, cut, bar)],
                    "hard splice": [
                        seam_ratio(np.concatenate([given, clip[samples(13.37) :]]), cut, bar)
                    ],
                    "extend": [seam_ratio(longer, cut - 0.02, bar)],
                    "inpaint": [seam_ratio(filled, at, bar) for at in (cut - 0.02, cut + 2.51)],
                    "loop": [seam_ratio(twice, length / RATE, loop_bar(length, out.bpms[0]))],
                    # Windows meet every 3 s, and the decoder's chunks a little earlier.
                    "stream": [
                        seam_ratio(streamed, at, bar_of(estimate_beat(streamed, RATE)))
                        for at in (3, first / RATE + 3)
                    ],
                }
                joins = {
                    "extend": (longer, at),
                    "inpaint": (filled, at),
                    "loop": (twice, length),
                    "stream": (streamed, samples(3)),
                }
                for name, values in found.items():
                    ratios.setdefault(name, []).extend(values)
                for name, (audio, at) in joins.items():
                    levels.setdefault(name, []).append(
                        abs(decibels(audio[at : at + 2 * RATE], audio[at - 2 * RATE : at]))
                    )
                if source == "corpus":
                    tempi.append(keeps_tempo(longer[len(given) :], beat.bpm))
                    keys.append(keeps_key(longer[len(given) :], given))
                    true_tempi.append(keeps_tempo(clip[len(given) : len(longer)], beat.bpm))
                    true_keys.append(keeps_key(clip[len(given) : len(longer)], given))
            for name, values in ratios.items():
                level = f", level step {np.median(levels[name]):.1f} dB" if name in levels else ""
                low, middle, high = np.percentile(values, [25, 50, 75])
                quartiles = f"quartiles {low:.2f} to {high:.2f}"
                yield f"{source}, {name}: seam ratio {middle:.2f} ({quartiles}){level}"
            if tempi:
                yield f"{source}, extend keeps tempo {share(tempi)}, key or neighbour {share(keys)}"
                yield f"  their own continuations: {share(true_tempi)} and {share(true_keys)}"

    def tempo(self):
        asked = [
            (prompt, round(bpm * factor))
            for prompt, bpm in RHYTHMIC.items()
            for factor in (0.88, 0.96, 1.04, 1.12)
        ]
        kept = [
            keeps_tempo(self.pipe(p, 8, bpm=bpm, generator=seeded(bpm)).audios[0, 0], bpm)
            for p, bpm in asked
        ]
        yield f"bpm is followed in {share(kept)}"

    def prompts(self):
        for source, clips in self.clips.items():
            made = [
                self.pipe(None, 5, reference_audio=(RATE, c), generator=seeded(n)).audios[0, 0]
                for n, c in enumerate(clips)
            ]
            likeness = (
                np.stack([self.embed(m) for m in made]) @ np.stack([self.embed(c) for c in clips]).T
            )
            own = likeness.diagonal()
            others = (likeness.sum(1) - own) / (len(clips) - 1)
            nearest = likeness.argmax(1) == np.arange(len(clips))
            yield (
                f"{source}, reference_audio: cosine {own.mean():.2f} to its own, "
                f"{others.mean():.2f} to the others; above their mean in {share(own > others)}, "
                f"nearest of all in {share(nearest)}"
            )
        plain = {
            p: self.embed(self.pipe(p, 6, generator=seeded(99)).audios[0, 0])
            for pair in CHANGES
            for p in pair
        }
        timelines, steers = [], []
        for (old, new), seed in itertools.product(CHANGES, range(CLIPS // len(CHANGES))):
            audio = self.pipe(Timeline({0: old, 3: new}), 6, generator=seeded(seed)).audios[0, 0]
            stream = self.pipe.stream(old, generator=seeded(CLIPS + seed))
            before = next(stream)[0]
            stream.steer(new)
            for results, halves in (
                (timelines, np.split(audio, 2)),
                (steers, (before, next(stream)[0])),
            ):
                leans = [self.embed(half) @ (plain[new] - plain[old]) for half in halves]
                results.append(leans[0] < 0 < leans[1])
        yield f"each side nearer its own prompt: Timeline {share(timelines)}, steer {share(steers)}"

    def negatives(self):
        lowered = []
        for prompt, avoid, name in NEGATIVES:
            seeds = range(2 * CLIPS // len(NEGATIVES))
            clips = [
                [self.pipe(prompt, 4, negative_prompt=n, generator=seeded(s)) for s in seeds]
                for n in (None, avoid)
            ]
            without, with_it = np.array(
                [[self.label(clip.audios[0, 0], name) for clip in row] for row in clips]
            )
            lowered += list(with_it < without)
            yield f"{prompt}, not {avoid}: from {without.mean():.3f} to {with_it.mean():.3f}"
        yield f"a negative prompt lowers its label in {share(lowered)}"

    def endurance(self):
        stream = self.pipe.stream("jazz piano", generator=seeded(0))
        for minute in range(1, 11):
            audio = np.concatenate(list(itertools.islice(stream, 20)), -1)[0]
            pieces = np.array_split(audio, 12)
            movement = min(
                float(log_mel(torch.from_numpy(piece), RATE).std(0).mean()) for piece in pieces
            )
            labels = np.mean(
                [[self.label(piece, name) for name in ("Piano", "Jazz")] for piece in pieces], 0
            )
            pages = int(Path("/proc/self/statm").read_text().split()[1])
            yield (
                f"minute {minute}: {20 * np.log10(rms(audio)):.1f} dBFS, piano {labels[0]:.2f}, "
                f"jazz {labels[1]:.2f}, least movement in 5 s {movement:.2f}, memory "
                f"{pages * resource.getpagesize() / 1e6:.0f} MB"
            )


if __name__ == "__main__":
    parts = ["seams", "tempo", "prompts", "negatives", "endurance"]
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--corpus", type=Path, required=True)
    parser.add_argument("--recordings", type=Path, required=True, help="a folder of Ogg files")
    parser.add_argument("--embedder", required=True)
    parser.add_argument("--model", default="melody-mini")
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    arguments = parser.parse_args()
    benchmark = Benchmark(arguments)
    for part in arguments.parts:
        for line in getattr(benchmark, part)():
            print(line, flush=True)
