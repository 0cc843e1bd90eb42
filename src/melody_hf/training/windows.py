"""What the LM and DPD both train on: windows of tokens, with their prompt, plan and notes."""

from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from melody_hf.audio.rates import TOKEN_HOP, TOKEN_RATE
from melody_hf.models.clock import clock_at
from melody_hf.models.conditions import Conditions
from melody_hf.models.mulan import MuLanTokens
from melody_hf.models.notes import WARNING
from melody_hf.models.tokens import pack, unpack
from melody_hf.models.tracks import plan_clock, token_times
from melody_hf.music.note_tracks import NoteTable, notes_in_window
from melody_hf.training.plans import NO_NAMES, ClipPlans, known_parts, partly_hidden
from melody_hf.training.stage import Batch, Draw, Stage

UNCONDITIONAL = 0.1
# A user's clip may have no beat, or a misjudged downbeat.
NO_CLOCK, SHIFTED_BARS, SHIFTED_BEATS = 0.1, 0.25, 0.05
FROM_THE_START = 0.1  # generation starts on a downbeat, with nothing before it
TO_THE_END = 0.08  # for a model with a plan; few other windows hold a piece's last seconds
PROMPT_NOISE = 0.15  # so that no embedding names one clip, and blends are not new


def added_tracks(stage: Stage, config: Any) -> dict[str, bool]:
    """The changes to a model's `config` that --plan_tracks and --note_tracks ask for."""
    for name in ("note_tracks", "plan_tracks"):
        if stage.options[name] and not getattr(config, name):
            stage.check_untrained(f"--{name}")
            return {name: True, "plan_tracks": True, "beat_clock": True}
    return {}


class Windows:
    """Draws windows as the stage's options say.

    `text_share` of the prompts come from a clip's texts. The paper uses only audio, but a small
    MuLan's two kinds of embedding lie apart. With `window_prompts`, MuLan reads the window's own
    audio at every step, where otherwise its whole clip's embedding is cached. `config` is that
    of the model which is trained.
    """

    def __init__(self, stage: Stage, config: Any) -> None:
        self.vocabulary = config.vocab_size, config.token_streams
        text_share, estimates = stage.options["text_share"], stage.options["estimate_plans"]
        self.plans = ClipPlans(stage.data, estimates) if config.plan_tracks else None
        self.has_notes = config.note_tracks
        self.instruments = config.instruments or (self.plans and self.plans.instruments()) or None
        self.data, self.mulan, self.text_share = stage.data, stage.pipe.mulan, text_share
        self.unconditional_share = stage.options.get("unconditional_share", UNCONDITIONAL)
        self.tokens = stage.cache.tokens()
        self.audio_embeddings = None
        if not stage.options.get("window_prompts"):
            self.audio_embeddings = stage.cache.audio_embeddings()
        self.text_states = stage.cache.text_states() if text_share else None

    def draw(self, draw: Draw, count: int) -> tuple[int, Batch]:
        """Where the window starts, and its tensors.

        A short clip is repeated to fill the window, and `real` marks its first pass.
        """
        tokens = self.tokens[draw.clip]
        start = 0 if draw.chance(FROM_THE_START) else draw.start(len(tokens), count)
        if self.plans and draw.chance(TO_THE_END):
            start = max(0, len(tokens) - count)
        window = {
            "tokens": torch.from_numpy(np.resize(tokens[start : start + count], count)).long(),
            "real": torch.arange(count) < len(tokens) - start,
            "clock": self._clock(draw, start),
            "conditioned": torch.tensor(not draw.chance(self.unconditional_share)),
        }
        if self.plans:
            window |= self._planned(draw, start, window)
        if self.audio_embeddings is None:
            audio = self.data.audio(draw.clip, start * TOKEN_HOP)
            window["audio"] = torch.from_numpy(np.resize(audio, count * TOKEN_HOP))
        else:
            window["embedding"] = torch.tensor(self.audio_embeddings[draw.clip][0]).float()
        if self.text_states is not None:
            states, size = self.text_states, self.mulan.config.embedding_size
            state = states.rows(draw.clip, draw.start(states.length(draw.clip), 1), 1)[0]
            window["text_state"] = torch.from_numpy(state).float()
            window["from_text"] = torch.tensor([draw.chance(self.text_share)])
            window["jitter"] = draw.normal(size) * 2 * PROMPT_NOISE * draw.rng.random() / size**0.5
        return start, {name: tensor[None] for name, tensor in window.items()}

    def _clock(self, draw: Draw, start: int) -> Tensor:
        beat = None if draw.chance(NO_CLOCK) else self.data.beat(draw.clip)
        clock = clock_at(beat, start / TOKEN_RATE)
        clock[0] += draw.chance(SHIFTED_BARS) * int(draw.rng.integers(4)) * clock[2]
        clock[0] += draw.chance(SHIFTED_BEATS) * int(draw.rng.integers(4))
        return clock

    def _planned(self, draw: Draw, start: int, window: Batch) -> Batch:
        """The tracks, a clock for each token, and the notes if the model reads them."""
        assert self.plans is not None
        tracks, offset = self.plans.of(draw.clip)
        count, real = len(window["real"]), int(window["real"].sum())
        times = np.resize(token_times(offset + start / TOKEN_RATE, real), count)
        rows = tracks.at(times, self.instruments or ()) if tracks else None
        hidden, known_from = partly_hidden(draw, rows, count, bool(window["conditioned"]))
        clock = window["clock"].expand(count, -1)
        if (
            tracks
            and tracks.beat_seconds
            and hidden.numpy().any()
            and not draw.chance(NO_CLOCK / 4)
        ):
            clock = plan_clock(tracks, times)
        planned = {"tracks": hidden.half(), "clock": clock}  # they are most of a batch's bytes
        if not self.has_notes:
            return planned
        known = known_parts(draw, window["real"], known_from, bool(window["conditioned"]))
        return planned | self._scored(draw, offset + start / TOKEN_RATE, known)

    def _scored(self, draw: Draw, start: float, known: Tensor) -> Batch:
        """The notes from the recording's second `start`, for the models to read where `known`."""
        stored = self.data.stored_score(draw.clip) if known.any() else None
        table = NoteTable(stored.staves if stored else ())
        names = () if draw.chance(NO_NAMES) else self.instruments or ()
        end = start + len(known) / TOKEN_RATE + WARNING
        notes = notes_in_window(table.struck(-np.inf, end, names), start, end)
        return {"notes": torch.from_numpy(notes), "known_parts": known & (stored is not None)}

    def corrupted(self, draw: Draw, tokens: Tensor, share: float) -> Tensor:
        """(1, T) with a share of its choices swapped for others of the window."""
        choices, count = unpack(tokens, *self.vocabulary), tokens.shape[1]
        swapped = torch.from_numpy(draw.rng.random(choices.shape[1:]) < share)
        others = choices[:, draw.rng.permutation(count)]
        return pack(torch.where(swapped, others, choices), self.vocabulary[0])

    def conditions(self, batch: Batch) -> Conditions:
        tracks = {"tracks": batch["tracks"].float()} if self.plans else {}
        return Conditions.from_batch(batch | tracks, self.prompt(batch))

    @torch.no_grad()
    def prompt(self, batch: Batch) -> MuLanTokens:
        mulan, device = self.mulan, batch["tokens"].device
        if mulan.device != device:
            mulan.to(device)
        embeddings = mulan.embed_audio(batch["audio"]) if "audio" in batch else batch["embedding"]
        if self.text_states is not None:
            from_text = mulan.embed_text(batch["text_state"])
            embeddings = torch.where(batch["from_text"], from_text, embeddings)
            embeddings = F.normalize(embeddings + batch["jitter"], dim=-1)
        return mulan.quantize(embeddings)


@torch.no_grad()
def embed_centres(table: nn.Parameter | Tensor, centres: Tensor, std: float) -> None:
    """Start a token table as a random projection of the centres: like tokens begin alike."""
    projected = centres.float() @ torch.randn(centres.shape[1], table.shape[1])
    table[: len(centres)] = std * (projected / projected.std() + 0.2 * torch.randn_like(projected))


def masked_mean(errors: Tensor, mask: Tensor) -> Tensor:
    """The mean of the rows' means, which is the same however processes share the rows."""
    return ((errors * mask).sum(-1) / mask.sum(-1).clamp(min=1)).mean()
