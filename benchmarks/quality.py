"""What `melody-hf evaluate` leaves out: unseen wordings, and the clips that the paper published.

    python benchmarks/quality.py --embedder yamnet.onnx --page FOLDER [--only wordings]

FOLDER is a clone of github.com/Efficient-MeLoDy/Efficient-MeLoDy.github.io, the paper's demo page.
It has no licence, so never commit it or train on it. Each of its 111 prompts has a clip by the
paper's model, and one by MusicLM or Noise2Music, which is the reference for the paper and for us.
"""

import argparse
import functools
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from harness import RATE, load_pipeline, make_parser, report, seeded

from melody_hf import MeLoDyPipeline
from melody_hf.audio.channels import to_mono
from melody_hf.audio.read import load_audio
from melody_hf.evaluation.embedders import Embedder, load_embedder
from melody_hf.evaluation.frechet import FrechetReference
from melody_hf.evaluation.panels import PANELS, label_rank

SECONDS = 10
NEAREST = 5  # a clip matches if its prompt's reference is among so many nearest
# The lists in the page's script. A long prompt's list has its folder and its reference system.
SHORT_PROMPTS = ("accordion", "epochs", "experience", "genres", "instruments", "places")
LONG_PROMPTS = {
    "musiclm_rich_captions": ("musiclm/rich-descriptions", "MusicLM"),
    "noise2music_rich_captions": ("noise2music/rich-descriptions", "Noise2Music"),
    "noise2music_musical_attributes": ("noise2music/musical-attributes", "Noise2Music"),
    "noise2music_musiccaps": ("noise2music/musiccaps", "Noise2Music"),
}


class PublishedClips(NamedTuple):
    prompt: str
    paper: Path
    reference: Path


def generate(pipe: MeLoDyPipeline, prompt: str, seed: int) -> np.ndarray:
    return pipe(prompt, SECONDS, sample_rate=RATE, channels=1, generator=seeded(seed)).audios[0, 0]


def wordings(pipe: MeLoDyPipeline, tagger: Embedder, args: argparse.Namespace) -> None:
    """Each prompt of wordings.toml beside its plain name, with the same two seeds."""

    @functools.cache
    def ranks(prompt: str, name: str) -> list[int | None]:
        clips = (generate(pipe, prompt, args.seed + offset) for offset in range(2))
        return [label_rank(name, tagger.analyse(clip, RATE)[1], tagger.labels) for clip in clips]

    table = tomllib.loads(Path(__file__).with_name("wordings.toml").read_text(encoding="utf-8"))
    pairs = [(prompt, name) for name, prompts in table.items() for prompt in prompts][: args.limit]
    plain = np.array([ranks(name, name) for _, name in pairs])
    worded = np.array([ranks(prompt, name) for prompt, name in pairs])
    for title, found in (("Plain names", plain), (f"{len(pairs)} other wordings", worded)):
        report(f"{title}: top-1 and top-3", f"{np.mean(found == 1):.2f}, {np.mean(found <= 3):.2f}")


def published_clips(page: Path) -> Iterator[PublishedClips]:
    script = (page / "load_table.js").read_text(encoding="utf-8")

    def items(name: str) -> list[str]:
        body = re.search(rf"^{name} = \[(.*?)^\]", script, re.DOTALL | re.MULTILINE)[1]
        quoted = re.findall(r"^\s*'(.*)',?\s*$", body, re.MULTILINE)
        return [re.sub(r"<.*?>|\\", "", item) for item in quoted]

    for group in SHORT_PROMPTS:
        folder = page / "wavs" / "prompts_from_musiclm" / group
        for name in items(group):
            files = folder / f"{name}-10s.wav", folder / f"{name}-MusicLM.wav"
            yield PublishedClips(name.replace("-", " "), *files)
    for group, (subfolder, system) in LONG_PROMPTS.items():
        folder = page / "wavs" / f"prompts_from_{subfolder}"
        for name, prompt in zip(items(group), items(f"{group}_text_prompts"), strict=False):
            files = folder / f"{name}-MeLoDy-30s.wav", folder / f"{name}-{system}.wav"
            yield PublishedClips(prompt, *files)


def read_start(path: Path) -> np.ndarray:
    return to_mono(load_audio(path).excerpt(0, SECONDS))


def match(clips: list[np.ndarray], references: list[np.ndarray]) -> float:
    """The share of clips whose own prompt's reference is among the nearest. Both are embeddings."""

    def directions(embeddings: list[np.ndarray]) -> np.ndarray:
        means = np.stack([frames.mean(0) for frames in embeddings])
        means -= means.mean(0)
        return means / np.linalg.norm(means, axis=1, keepdims=True)

    cosines = directions(clips) @ directions(references).T
    nearer_than_own = (cosines > cosines.diagonal()[:, None]).sum(1)
    return np.mean(nearer_than_own < NEAREST)


def published(pipe: MeLoDyPipeline, tagger: Embedder, args: argparse.Namespace) -> None:
    listed = published_clips(args.page)
    cases = [case for case in listed if case.paper.exists() and case.reference.exists()]
    cases = cases[: args.limit]
    references = [tagger.analyse(read_start(case.reference), RATE)[0] for case in cases]
    frechet = FrechetReference(np.concatenate(references))
    ours = (generate(pipe, case.prompt, seed) for seed, case in enumerate(cases, args.seed))
    papers = (read_start(case.paper) for case in cases)
    for name, clips in ((args.model, ours), ("The paper's clips", papers)):
        embeddings = [tagger.analyse(clip, RATE)[0] for clip in clips]
        distance = frechet.distance(np.concatenate(embeddings))
        figures = f"{distance:.1f}, {match(embeddings, references):.2f} of {len(cases)}"
        report(f"{name}: distance and match", figures)


def paper_panels(pipe: MeLoDyPipeline, tagger: Embedder, args: argparse.Namespace) -> None:
    """The forced choice of `melody-hf evaluate`, on the paper's two clips for each prompt."""
    for panel, prompts in PANELS.items():
        folder, ranks = args.page / "wavs" / "prompts_from_musiclm" / panel, []
        for prompt in list(prompts)[: args.limit]:
            for length in ("10s", "20s"):
                clip = read_start(folder / f"{prompt.replace(' ', '-')}-{length}.wav")
                ranks.append(label_rank(prompt, tagger.analyse(clip, RATE)[1], tagger.labels))
        top_1, top_3 = (np.mean(np.array(ranks) <= top) for top in (1, 3))
        report(f"The paper's clips of {panel}: top-1 and top-3", f"{top_1:.2f}, {top_3:.2f}")


MEASURES = {measure.__name__: measure for measure in (wordings, published, paper_panels)}


def main() -> None:
    parser = make_parser(__doc__, MEASURES)
    parser.add_argument("--embedder", required=True, help="YAMNet's ONNX file")
    parser.add_argument("--page", type=Path, metavar="FOLDER")
    parser.add_argument("--seed", type=int, default=0, help="the first seed")
    parser.add_argument("--limit", type=int, help="at most so many prompts for each measure")
    args = parser.parse_args()
    if args.only != ["wordings"] and not args.page:
        parser.error("Give --page, or --only wordings.")
    pipe, tagger = load_pipeline(args.model), load_embedder(args.embedder)
    for name in args.only:
        MEASURES[name](pipe, tagger, args)


if __name__ == "__main__":
    main()
