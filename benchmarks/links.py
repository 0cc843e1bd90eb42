"""Where is quality lost?

The same figures after each link of the chain, from the corpus to a text prompt.

    python benchmarks/links.py --embedder yamnet.onnx

For each of the 26 prompts it composes new pieces of that style, so it needs the corpus's
soundfonts.
"""

import argparse
import random
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch

from melody_hf import MeLoDyPipeline
from melody_hf.audio.spectra import log_mel
from melody_hf.corpus.compose import compose
from melody_hf.corpus.render import render
from melody_hf.corpus.soundfont import find_soundfonts
from melody_hf.corpus.style import load_styles
from melody_hf.evaluation.embedders import load_embedder
from melody_hf.evaluation.frechet import FrechetReference
from melody_hf.evaluation.markdown import markdown_table
from melody_hf.evaluation.musicality import (
    SAMPLE_RATE,
    at_working_level,
    in_key,
    pitch_classes,
    pulse,
)
from melody_hf.evaluation.panels import PANEL_OF, PROMPTS, label_rank

parser = argparse.ArgumentParser(
    description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
)
parser.add_argument("--embedder", required=True)
parser.add_argument("--model", default="melody-mini")
parser.add_argument("--seeds", type=int, default=4)
args = parser.parse_args()

torch.set_grad_enabled(False)
pipe, tagger, fonts = (
    MeLoDyPipeline.from_pretrained(args.model),
    load_embedder(args.embedder),
    find_soundfonts(),
)
pipe.set_progress_bar_config(disable=True)


def piece(prompt: str, seed: str) -> np.ndarray:
    """The opening 10 s, in the style of that name, or else of its last word."""
    style = next(
        s
        for name in (prompt, prompt.split()[-1])
        for s in load_styles().values()
        if name in s.names[:4] and not s.duet
    )
    rng = random.Random(f"links/{prompt}/{seed}")
    return render(compose(replace(style, guests=0), rng), fonts, rng)[: 10 * SAMPLE_RATE]


def movement(audio: np.ndarray) -> float:
    """The mean cosine distance between the pitch classes of one second and the next."""
    chroma = torch.tensor(
        np.stack([second.mean(0) for second in np.array_split(pitch_classes(audio), 10)])
    )
    return float(1 - torch.cosine_similarity(chroma[1:], chroma[:-1]).mean())


def flutter(audio: np.ndarray) -> float:
    """How much the loudest quarter of a log-mel spectrogram wavers: its median second difference
    over 20 ms.
    """
    levels = log_mel(torch.from_numpy(at_working_level(audio)), SAMPLE_RATE, hop=480)
    return float(levels.diff(2, 0).abs()[levels[1:-1] > levels.quantile(0.75)].median())


def has_silence(audio: np.ndarray) -> bool:
    """Whether some second is 30 dB under the whole."""
    return bool(
        np.lib.stride_tricks.sliding_window_view(audio, SAMPLE_RATE)[::2400].std(1).min()
        < audio.std() / 32
    )


LINKS: dict[str, Callable[[np.ndarray, str, torch.Generator], np.ndarray]] = {
    "The corpus": lambda audio, prompt, g: audio,
    "Through the codec": lambda audio, prompt, g: (
        pipe.vae(torch.from_numpy(audio)[None, None], generator=g).sample
    ),
    "DPD on true tokens": lambda audio, prompt, g: (
        pipe.vary((SAMPLE_RATE, audio), strength=1, generator=g).audios
    ),
    "The LM's tokens": lambda audio, prompt, g: (
        pipe(reference_audio=(SAMPLE_RATE, audio), generator=g).audios
    ),
    "From text": lambda audio, prompt, g: pipe(prompt, generator=g).audios,
}
takes = [
    (prompt, seed, piece(prompt, str(seed))) for prompt in PROMPTS for seed in range(args.seeds)
]
others = [
    tagger.analyse(piece(prompt, f"other/{seed}"), SAMPLE_RATE)[0] for prompt, seed, _ in takes
]
reference = FrechetReference(np.concatenate(others))
solo = np.array([PANEL_OF[prompt] == "instruments" for prompt, _, _ in takes])

rows = [
    [
        "",
        "Instruments",
        "Genres",
        "Top-3",
        "Pulse",
        "In key",
        "FAD",
        "Movement",
        "Flutter",
        "With a silence",
    ]
]
for name, link in LINKS.items():
    clips = [
        np.asarray(link(audio, p, torch.Generator().manual_seed(seed))).reshape(-1)
        for p, seed, audio in takes
    ]
    embeddings, heard = zip(*(tagger.analyse(clip, SAMPLE_RATE) for clip in clips), strict=True)
    ranks = np.array(
        [label_rank(take[0], p, tagger.labels) for take, p in zip(takes, heard, strict=True)]
    )
    pulses, keys, moves, flutters = (
        np.array([f(clip) for clip in clips]) for f in (pulse, in_key, movement, flutter)
    )
    shares = [(ranks[solo] == 1).mean(), (ranks[~solo] == 1).mean(), (ranks[~solo] <= 3).mean()]
    figures = [*shares, np.median(pulses[~solo]), np.median(keys[solo])]
    figures += [
        reference.distance(np.concatenate(embeddings)),
        np.median(moves),
        np.median(flutters),
    ]
    rows.append(
        [
            name,
            *(f"{figure:.2f}" for figure in figures),
            f"{sum(map(has_silence, clips))} of {len(clips)}",
        ]
    )
print(markdown_table(rows))
