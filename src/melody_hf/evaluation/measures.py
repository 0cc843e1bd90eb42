"""From clips to figures: what is observed of each clip, and what is said of a set of them."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy.spatial.distance import pdist

from melody_hf.audio.resample import fit_length
from melody_hf.audio.spectra import log_mel
from melody_hf.evaluation import memorisation
from melody_hf.evaluation.clips import FEWEST_CLIPS, Clip
from melody_hf.evaluation.embedders import Embedder
from melody_hf.evaluation.frechet import FrechetReference
from melody_hf.evaluation.intervals import Estimate, bootstrap
from melody_hf.evaluation.musicality import SAMPLE_RATE, at_working_level, in_key, pulse
from melody_hf.evaluation.panels import PANEL_OF, label_rank
from melody_hf.pipeline.melody import MeLoDyPipeline, prompt_encoder
from melody_hf.sampling.listening import for_analysis
from melody_hf.training.cache import codec_input

# Which statistic sums up each of a clip's values. Medians are for those with long tails.
STATISTICS: dict[str, Callable[[np.ndarray], float]] = {
    **dict.fromkeys(("mcc", "codec_error", "lm_evaluations", "dpd_evaluations"), np.mean),
    **dict.fromkeys(("pulse", "in_key", "nearest_training", "speed"), np.median),
}


@dataclass
class Observation:
    """All that is kept of a clip once its audio is dropped."""

    name: str
    caption: str | None
    values: dict[str, float]
    embeddings: np.ndarray
    excerpt: torch.Tensor
    nearest_clip: str | None = None


@torch.no_grad()
def observe(clip: Clip, pipe: MeLoDyPipeline, embedder: Embedder) -> Observation:
    embeddings, probabilities = embedder.analyse(clip.audio, SAMPLE_RATE)
    if not np.isfinite(embeddings).all():
        raise FloatingPointError(
            f"{embedder.name} gave non-finite values for {clip.name}. Check its weights."
        )
    values = {"pulse": pulse(clip.audio), "in_key": in_key(clip.audio), **(clip.costs or {})}
    if clip.caption:
        encoder = prompt_encoder(pipe)
        values["mcc"] = float(
            torch.cosine_similarity(encoder.text(clip.caption), encoder.audio(clip.audio), dim=0)
        )
    if rank := label_rank(clip.caption, probabilities, embedder.labels):
        values["rank"] = rank
    excerpt = memorisation.excerpt(clip.audio)
    return Observation(clip.name, clip.caption, values, embeddings, excerpt)


@torch.no_grad()
def codec_error(audio: np.ndarray, pipe: MeLoDyPipeline) -> float:
    """The mean absolute difference of log-mel spectrograms, before the codec and after it."""
    original = at_working_level(audio)
    given = codec_input(pipe.vae, original, SAMPLE_RATE).to(pipe.vae.device)
    decoded = pipe.vae(given, generator=torch.Generator().manual_seed(0)).sample[0].cpu().numpy()
    rebuilt = fit_length(for_analysis(decoded, pipe.vae), len(original))
    before, after = (log_mel(torch.from_numpy(x), SAMPLE_RATE) for x in (original, rebuilt))
    return float((after - before).abs().mean())


def summarise(
    seen: Sequence[Observation], reference: FrechetReference | None
) -> dict[str, Estimate]:
    """Every figure that these observations allow."""
    figures = {}
    if reference:
        figures["fad"] = reference.estimate([clip.embeddings for clip in seen], _units(seen))
    for name, statistic in STATISTICS.items():
        if having := [clip for clip in seen if name in clip.values]:
            values = [clip.values[name] for clip in having]
            figures[name] = bootstrap(values, _units(having), statistic)
    # A few such captions among others are a coincidence.
    if all(clip.caption in PANEL_OF for clip in seen):
        figures |= _panel_figures(seen)
    return figures | _diversity(seen)


def _units(seen: Sequence[Observation]) -> list[str]:
    prompts = [clip.caption or clip.name for clip in seen]
    return prompts if len(set(prompts)) >= FEWEST_CLIPS else [clip.name for clip in seen]


def _panel_figures(seen: Sequence[Observation]) -> dict[str, Estimate]:
    figures = {}
    for panel, measure in (("instruments", "in_key"), ("genres", "pulse")):
        if not (clips := [clip for clip in seen if PANEL_OF[str(clip.caption)] == panel]):
            continue
        units = _units(clips)
        values = [clip.values[measure] for clip in clips]
        figures[f"{panel}_{measure}"] = bootstrap(values, units, np.median)
        if "rank" in clips[0].values:
            for top in (1, 3):
                is_found = [clip.values["rank"] <= top for clip in clips]
                figures[f"{panel}_top{top}"] = bootstrap(is_found, units)
    return figures


def _diversity(seen: Sequence[Observation]) -> dict[str, Estimate]:
    by_prompt = defaultdict(list)
    for clip in seen:
        if clip.caption:
            by_prompt[clip.caption].append(clip.embeddings.mean(0))
    # An embedding of all zeros has no direction, and counts as adding no variety.
    groups = [means for means in by_prompt.values() if len(means) > 1]
    distances = [np.nan_to_num(pdist(means, "cosine")).mean() for means in groups]
    return {"diversity": bootstrap(distances)} if distances else {}
