"""Where is quality lost? The same figures after each link of the chain, from the corpus to a text.

    python benchmarks/links.py --data PREPARED --reference FOLDER --embedder yamnet.onnx

FOLDER holds captioned music. For each caption, MuLan picks the nearest planned clip of the prepared
corpus, and each row lets a model that follows plans do one more step of making that clip.
"""

import argparse
from pathlib import Path
from unittest import mock

import numpy as np
import torch

from melody_hf.audio.rates import TOKEN_RATE
from melody_hf.cli.loading import load_pipeline
from melody_hf.data import PreparedDataset
from melody_hf.evaluation.clips import list_clips
from melody_hf.evaluation.embedders import load_embedder
from melody_hf.evaluation.frechet import FrechetReference
from melody_hf.evaluation.markdown import markdown_table
from melody_hf.music.tracks import Tracks
from melody_hf.planning.composer import Arrangement, Composer
from melody_hf.planning.score import Score
from melody_hf.sampling import sampler
from melody_hf.training.cache import FeatureCache

RATE, SECONDS, NEAREST = PreparedDataset.sample_rate, 10, 5
LENGTH = SECONDS * RATE


def nearest_clips(pipe, data, cache, captions):
    """A clip for each caption, each from a recording of its own."""
    embeddings = FeatureCache(cache, pipe, data).audio_embeddings()
    embeddings = np.concatenate([embeddings[clip] for clip in range(len(data))]).astype(np.float32)
    chosen = {}
    for text in pipe.encode_prompt(captions)[0].numpy():
        clip = next(
            clip
            for clip in np.argsort(-embeddings @ text).tolist()
            if data.lengths[clip] >= LENGTH
            and data.recording(clip) not in chosen
            and (plan := data.plan(clip))
            and plan.sections
        )
        chosen[data.recording(clip)] = clip
    return list(chosen.values())


def as_recorded(pipe, caption, generator, audio, plan):
    return audio[0, 0].numpy()


def through_codec(pipe, caption, generator, audio, plan):
    return pipe.vae(audio, generator=generator).sample[0, 0].numpy()


def on_true_tokens(pipe, caption, generator, audio, plan):
    tokens = pipe.semantic_tokenizer.encode(audio[0])

    def write_tokens(session, playhead, count, after):
        return tokens.narrow(1, round(playhead.seconds * TOKEN_RATE), count)

    with mock.patch.object(sampler, "write_tokens", write_tokens):
        return on_true_plan(pipe, caption, generator, audio, plan)


def on_true_plan(pipe, caption, generator, audio, plan):
    arrangement = Arrangement(plan, Score([(0.0, Tracks(plan))]), [0.0], SECONDS)
    with mock.patch.object(Composer, "piece", return_value=arrangement):
        return from_text(pipe, caption, generator, audio, plan)


def from_text(pipe, caption, generator, audio, plan):
    return pipe(caption, SECONDS, generator=generator).audios[0, 0]


LINKS = {
    "The corpus's nearest clip": as_recorded,
    "Through the codec": through_codec,
    "DPD, on that clip's tokens and plan": on_true_tokens,
    "The LM's tokens, on that clip's plan": on_true_plan,
    "The planner's plan": from_text,
}


def play(link, pipe, data, captions, clips):
    for seed, (caption, clip) in enumerate(zip(captions, clips, strict=True)):
        audio = torch.from_numpy(data.audio(clip, 0, LENGTH))[None, None]
        yield link(pipe, caption, torch.Generator().manual_seed(seed), audio, data.plan(clip))


def match(ours, theirs):
    """The share of clips that have their caption's own music among the few nearest."""
    means = (np.stack([frames.mean(0) for frames in each]) for each in (ours, theirs))
    ours, theirs = (torch.nn.functional.normalize(torch.tensor(x - x.mean(0))) for x in means)
    cosines = ours @ theirs.T
    return float(((cosines > cosines.diagonal()[:, None]).sum(1) < NEAREST).float().mean())


@torch.no_grad()
def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--reference", type=Path, required=True)
    parser.add_argument("--embedder", required=True)
    parser.add_argument("--model", default="melody-small")
    parser.add_argument("--cache", type=Path, default=Path("runs/cache"))
    args = parser.parse_args()
    pipe, embedder = load_pipeline(args.model), load_embedder(args.embedder)
    pipe.set_progress_bar_config(disable=True)

    data, entries = PreparedDataset(args.data), list_clips(args.reference)
    captions = [entry.caption for entry in entries]
    clips = nearest_clips(pipe, data, args.cache, captions)
    theirs = [embedder.analyse(entry.read()[:LENGTH], RATE)[0] for entry in entries]
    reference, rows = FrechetReference(np.concatenate(theirs)), [["", "Distance", "Match"]]
    for name, link in LINKS.items():
        played = play(link, pipe, data, captions, clips)
        ours = [embedder.analyse(audio, RATE)[0] for audio in played]
        distance = reference.distance(np.concatenate(ours))
        rows.append([name, f"{distance:.1f}", f"{match(ours, theirs):.2f}"])
    print(markdown_table(rows))


if __name__ == "__main__":
    main()
