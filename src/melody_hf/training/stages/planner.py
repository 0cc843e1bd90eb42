"""The planner: next-token prediction on the outlines and the sections of the clips' plans."""

import itertools
from collections.abc import Iterable
from typing import Any, ClassVar

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from melody_hf.models.mulan import pool_states
from melody_hf.models.planner import Planner, PlannerConfig
from melody_hf.models.planner.notation import Token
from melody_hf.music.plan import Plan
from melody_hf.presets import PRESETS
from melody_hf.training.cache import TEXT_TOKENS
from melody_hf.training.kmeans import fit_centres
from melody_hf.training.plans import ClipPlans
from melody_hf.training.requests import Requests
from melody_hf.training.sentences import PlanHeader, header_of, outline_tokens, section_tokens
from melody_hf.training.stage import Batch, Draw, NothingToLearnError, Recipe, Stage, collate
from melody_hf.training.windows import masked_mean

HEADERS = 2  # for each example, of any recording: a jingle counts there as a symphony does
HEADER_TOKENS, OUTLINE_TOKENS, SECTION_TOKENS = 20, 48, 160
AUDIO_PROMPTS = 0.12  # the share of captions that give way to the clip's sound
UNREAD = 0.05  # the share that reach the planner through MuLan alone
STYLE_NOISE = 0.25
WORD_GROUP = 24  # texts of like length that the text encoder takes at once
TOPIC_CLIPS = 4000
SURVEYED = 10_000  # recordings, the most that made-up requests draw on
KNOWN_HEADERS = 100_000


def padded(tokens: Iterable[Token], count: int) -> Tensor:
    """(1, count, 2), with -1 for padding."""
    ids = [token.ids for token in itertools.islice(tokens, count)]
    return torch.tensor([ids + [(-1, 0)] * (count - len(ids))])


class PlannerStage(Stage):
    """It learns from the clips whose plans have a tempo, a time signature and sections.

    Options:
    word_dropout: on the text encoder's states, so that wordings near a known one act like it.
    requests: for each example, headers that follow a caption with made-up constraints added.
    """

    option_defaults: ClassVar = {"word_dropout": 0.2, "requests": 4}
    name = "planner"
    components = ("planner",)
    sources = ("mulan",)
    blocks = ("LlamaDecoderLayer",)
    recipes: ClassVar = {
        "paper": Recipe(96, 1e-3, 20_000, 10.0, warmup_steps=500, weight_decay=0.1),
        "small": Recipe(32, 3e-3, 1500, 10.0, "muon", weight_decay=0.1),
        "base": Recipe(32, 3e-3, 3000, 10.0, "muon", weight_decay=0.1),
        "mini": Recipe(32, 3e-3, 1500, 10.0, "muon", weight_decay=0.1),
        "tiny": Recipe(4, 5e-3, 20, 2.0, warmup_steps=2, options={"word_dropout": 0.0}),
    }

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        if not self.pipe.lm.config.plan_tracks:
            raise ValueError(
                "This pipeline's LM follows no plan, so a planner would be of no use. Start from "
                "melody-small, or train the LM and DPD with --preset and --plan_tracks first."
            )
        self.plans = ClipPlans(self.data)
        self.training_clips = self.training_clips[self.data.has_whole_plan(self.training_clips)]
        if not len(self.training_clips):
            raise NothingToLearnError(
                "No recording has a plan with a tempo and sections, so the planner has nothing to "
                "learn. Put a MIDI or .plan.toml file beside each, and prepare them again."
            )
        lasts = self.data.last_clips()
        self.recordings = lasts[np.isin(lasts, self.training_clips, kind="table")]
        if not self.is_fine_tuning:
            mulan = self.pipe.mulan.config
            sizes = {"style_size": mulan.embedding_size, "text_size": mulan.text_size}
            own = PRESETS[self.pipe.config.preset].get("planner", {})
            self.pipe.register_modules(planner=Planner(PlannerConfig(**own | sizes)))
        self.planner = self.pipe.planner
        self.instruments = self.planner.config.instruments or self.plans.instruments()
        self.audio_embeddings = self.cache.audio_embeddings()
        self.text_states = self.cache.text_states()
        self.headers: dict[int, PlanHeader] = {}
        places = np.unique(np.linspace(0, len(self.recordings) - 1, SURVEYED).round().astype(int))
        surveyed = self.recordings[places].tolist()
        self.requests = Requests((self.data.texts(c), self._header(c)) for c in surveyed)
        self.loss_weights = {"header": 2.0, "outline": 0.5, "section": 1.0}

    def _header(self, clip: int) -> PlanHeader:
        if clip not in self.headers:
            if len(self.headers) >= KNOWN_HEADERS:
                self.headers.clear()
            plan = self.data.plan(clip)
            assert plan is not None
            self.headers[clip] = header_of(plan)
        return self.headers[clip]

    def begin(self) -> None:
        self.planner.config.instruments = self.instruments
        self.planner.config.trained_with = self.provenance()

    def example(self, draw: Draw) -> Batch:
        if not self.data.has_whole_plan(draw.clip):  # a held-out one
            draw = draw._replace(clip=int(draw.rng.choice(self.training_clips)))
        plan = self._plan(draw.clip)
        outline = padded(outline_tokens(plan, self.instruments), OUTLINE_TOKENS)
        section = padded(section_tokens(plan, self.instruments, draw), SECTION_TOKENS)
        prompts, headers = [self._caption(draw)], []
        clips = draw.rng.choice(self.recordings, HEADERS + self.options["requests"]).tolist()
        for number, clip in enumerate(clips):
            header = self._header(clip)
            if number < HEADERS:
                prompts.append(self._caption(draw._replace(clip=clip)))
            else:
                text, header = self.requests.draw(self.data.texts(clip), header, draw.rng)
                prompts.append(self._prompt(draw, text, from_text=True, is_read=True))
            headers.append(padded(header.tokens(self.instruments), HEADER_TOKENS))
        sentences = {"header": torch.cat(headers), "outline": outline, "section": section}
        return collate(prompts) | sentences

    def _plan(self, clip: int) -> Plan:
        tracks = self.plans.of(clip)[0]
        assert tracks is not None
        return tracks.plan

    def _caption(self, draw: Draw) -> Batch:
        texts, from_text = self.data.texts(draw.clip), not draw.chance(AUDIO_PROMPTS)
        text = texts[draw.rng.integers(len(texts))] if from_text else ""
        return self._prompt(draw, text, from_text, from_text and not draw.chance(UNREAD))

    def _prompt(self, draw: Draw, text: str, from_text: bool, is_read: bool) -> Batch:
        size = self.planner.config.style_size
        words = self.pipe.tokenizer(
            text, padding="max_length", truncation=True, max_length=TEXT_TOKENS
        )
        return {
            "input_ids": torch.tensor([words.input_ids]),
            "attention_mask": torch.tensor([words.attention_mask]),
            "embedding": torch.tensor(self.audio_embeddings[draw.clip]).float(),
            "from_text": torch.tensor([[from_text]]),
            "is_read": torch.tensor([[is_read]]),
            "jitter": draw.normal(1, size) * 2 * STYLE_NOISE * draw.rng.random() / size**0.5,
        }

    def forward(self, batch: Batch) -> dict[str, Tensor]:
        pooled, reading = self._read(batch)
        style = self.planner.embed_style(self._style(batch, pooled))
        # Each example's first prompt is its own clip's, and the others are its headers'.
        rows = (len(batch["outline"]), -1)
        prompt = (style + reading * batch["is_read"]).unflatten(0, rows)
        style = style.unflatten(0, rows)
        return {
            "header": self._loss(batch["header"], prompt[:, 1:].flatten(0, 1)),
            "outline": self._loss(batch["outline"], prompt[:, 0]),
            "section": self._loss(batch["section"], style[:, 0]),
        }

    def _loss(self, tokens: Tensor, prompt: Tensor) -> Tensor:
        logits, targets = self.planner(tokens[:, :-1].clamp(min=0), prompt), tokens[:, 1:, 0]
        errors = F.cross_entropy(
            logits.float().flatten(0, 1), targets.flatten(), ignore_index=-1, reduction="none"
        )
        return masked_mean(errors.view_as(targets), targets >= 0)

    @torch.no_grad()
    def _style(self, batch: Batch, pooled: Tensor) -> Tensor:
        from_text = self.pipe.mulan.to(pooled.device).embed_text(pooled)
        style = torch.where(batch["from_text"], from_text, batch["embedding"])
        return F.normalize(style + batch["jitter"], dim=-1)

    def _read(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """Each text's pooled state, for MuLan, and the planner's own reading of it."""
        ids, mask = batch["input_ids"], batch["attention_mask"]
        encoder, lengths = self.pipe.text_encoder.to(ids.device), mask.sum(1).cpu()
        order, pooled, readings = lengths.argsort(stable=True), [], []
        for rows in order.split(WORD_GROUP):
            longest = int(lengths[rows].max())
            own = mask[rows, :longest]
            with torch.no_grad():
                states = encoder(ids[rows, :longest], attention_mask=own).last_hidden_state
            pooled.append(pool_states(encoder, states, own))
            states = F.dropout(states, self.options["word_dropout"], self.training)
            readings.append(self.planner.read(states, own))
        return torch.cat(pooled)[order.argsort()], torch.cat(readings)[order.argsort()]

    def compile_parts(self) -> None:
        for layer in self.planner.llama.layers:
            layer.compile(dynamic=False)

    def finish(self, rng: np.random.Generator) -> None:
        clips = rng.permutation(self.data.indices("train"))[:TOPIC_CLIPS]
        states = torch.from_numpy(np.concatenate([self.text_states[clip] for clip in clips]))
        states, topics = F.normalize(states.float(), dim=-1), self.planner.topics
        generator = torch.Generator().manual_seed(int(rng.integers(2**62)))

        def next_batch() -> Tensor:
            return states[torch.randint(len(states), (16 * len(topics),), generator=generator)]

        start = topics.cpu() if self.is_fine_tuning and topics.any() else None
        topics.copy_(fit_centres(next_batch, len(topics), 20, generator, start))
