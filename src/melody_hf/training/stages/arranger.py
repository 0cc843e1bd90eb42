"""The arranger: next-token prediction on what each instrument plays in each section of a score."""

import math
import random
import zlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from melody_hf.models.arranger import Arranger, ArrangerConfig
from melody_hf.models.arranger.context import (
    CONTEXT_SIZE,
    WRITING_ORDER,
    Chair,
    context_of,
    notes_by_strain,
    swing_of,
)
from melody_hf.models.arranger.notating import notate
from melody_hf.models.arranger.notation import CAPACITY, MANNER, PLACE_SIZES
from melody_hf.models.arranger.strains import Strain, strains_of
from melody_hf.music.instruments import INSTRUMENTS
from melody_hf.music.score import Score
from melody_hf.music.swing import EARLY, TICKS
from melody_hf.music.tracks import LONGEST_CLOSE
from melody_hf.presets import PRESETS
from melody_hf.storage.loading import load_text_encoder
from melody_hf.training.stage import Batch, Draw, NothingToLearnError, Recipe, Stage

TEXTS = 4  # of a score's captions, so many are read
UNREAD = 0.1  # the share of examples with no text, as for a prompt that is a recording
ANY_ORDER = 0.3  # the share of strains whose staves come in any order, as when one is redone
WHOLE_TUNES = 0.08  # the planner writes most tunes, so of the others only the manner is learned
LIKE_LENGTH = 1.4  # sentences within this ratio are padded to one length, and run together
TOKEN_SIZE = 1 + len(PLACE_SIZES)
CONTEXT_SCALE = 255  # a context is cached in whole numbers


def examples_of(score: Score, known: Sequence[str], rng: random.Random) -> Iterator[np.ndarray]:
    """For each staff of each strain that is new: its count of tokens, its context, and those."""
    if not any(staff.notes for staff in score.staves):
        return
    strains, swing = strains_of(score.plan), swing_of(score)
    last_played: dict[Chair, np.ndarray] = {}
    learned: dict[Chair, list[Strain]] = defaultdict(list)
    last_note = max(note.start + note.length for staff in score.staves for note in staff.notes)
    for strain, played in zip(strains, notes_by_strain(score, strains), strict=True):
        start, end = score.seconds_at([strain.first, strain.first + strain.ticks / TICKS])
        if start < -EARLY or last_note < min(end, score.duration - LONGEST_CLOSE):
            continue  # an excerpt has only some of its notes
        chairs = sorted(played, key=lambda chair: WRITING_ORDER.index(chair.part))
        if rng.random() < ANY_ORDER:
            rng.shuffle(chairs)
        for place, chair in enumerate(chairs):
            own, last_played[chair] = last_played.get(chair), played[chair]
            is_named = strain.section.kind is not None  # or else nothing says that it returns
            returns = is_named and any(map(strain.bars_shared_with, learned[chair]))
            if returns and not strain.is_closing(strain.ticks):
                continue
            learned[chair].append(strain)
            others = {other: played[other] for other in chairs[:place]}
            context = context_of(strain, chair, others, own, known) * CONTEXT_SCALE
            is_brief = chair.part == "lead" and rng.random() >= WHOLE_TUNES
            ids = notate(played[chair], strain, chair, swing).ids
            ids = ids[: 1 + len(MANNER)] if is_brief else ids
            yield np.concatenate([[len(ids)], context.round(), np.ravel(ids)]).astype(np.int16)


class ArrangerStage(Stage):
    """It learns from MIDI files, and needs no audio.

    Options:
    text_noise: on a caption's state, as a share of its size, for wordings near known ones.
    """

    option_defaults: ClassVar = {"text_noise": 0.5}
    name = "arranger"
    components = ("arranger",)
    sources = ("mulan",)
    needs_audio = False
    blocks = ("LlamaDecoderLayer",)
    recipes: ClassVar = {
        **dict.fromkeys(
            ("paper", "base", "small", "mini"),
            Recipe(72, 4e-3, 3000, 0.0, "muon", weight_decay=0.05),
        ),
        "tiny": Recipe(4, 5e-3, 20, 0.0, warmup_steps=2),
    }

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        lasts, self.is_scored = self.data.last_clips(), np.zeros(len(self.data), bool)
        self.is_scored[lasts] = self.data.has_score(lasts)  # one clip stands for its recording
        if self.pipe.lm.config.trained_with and not self.pipe.lm.config.note_tracks:
            raise NothingToLearnError(
                "This pipeline's LM reads no notes, so an arranger would be of no use. Start a "
                "new one with --preset base, or from one that was trained with --note_tracks."
            )
        if not self.is_fine_tuning:
            self._start_afresh()
        self.arranger = self.pipe.arranger
        self.instruments = self.arranger.config.instruments or list(INSTRUMENTS)
        name = f"sentences-{zlib.crc32(repr(self.instruments).encode())}"
        self.examples = self.cache.features(name, self.arranger, nn.Identity(), self._notated)
        self.is_scored &= ~self.examples.are_empty()
        self.training_clips = self.training_clips[self.is_scored[self.training_clips]]
        if not len(self.training_clips):
            raise NothingToLearnError(
                "No recording has a score, so the arranger has nothing to learn. Give it a folder "
                "of MIDI files."
            )
        self.text_states = self.cache.of_texts(f"texts-{TEXTS}", self._texts)
        self.loss_weights = {"notes": 1.0}

    @property
    def is_fine_tuning(self) -> bool:
        return bool(self.pipe.arranger and self.pipe.arranger.config.instruments)

    def provenance(self) -> dict[str, str | None]:
        """The text encoder depends on MuLan only if MuLan's training changes it."""
        return {} if self.pipe.mulan.config.freeze_text_encoder else super().provenance()

    def _start_afresh(self) -> None:
        mulan = self.pipe.mulan.config
        if mulan.freeze_text_encoder and mulan.text_encoder_name and not mulan.weights_id:
            self.pipe.register_modules(**load_text_encoder(mulan.text_encoder_name))
        sizes = PRESETS[self.pipe.config.preset].get("arranger", {})
        config = ArrangerConfig(**sizes, text_size=self.pipe.text_encoder.config.hidden_size)
        self.pipe.register_modules(arranger=Arranger(config))

    def _notated(self, clips: range) -> list[Tensor]:
        """Each clip's examples, end to end."""
        rows = []
        for clip in clips:
            score = self.data.score(clip) if self.is_scored[clip] else None
            examples = examples_of(score, self.instruments, random.Random(clip)) if score else ()
            rows.append(torch.from_numpy(np.concatenate([np.zeros(0, np.int16), *examples])))
        return rows

    def _texts(self, clip: int) -> list[str]:
        texts = self.data.texts(clip) if self.is_scored[clip] else [""]
        return random.Random(clip).sample(texts, min(TEXTS, len(texts)))

    def begin(self) -> None:
        self.arranger.config.instruments = self.instruments
        self.arranger.config.trained_with = self.provenance()

    def example(self, draw: Draw) -> Batch:
        clip = draw.clip if self.is_scored[draw.clip] else int(draw.rng.choice(self.training_clips))
        rest, examples = self.examples[clip], []
        while len(rest):
            own, rest = np.split(rest, [1 + CONTEXT_SIZE + int(rest[0]) * TOKEN_SIZE])
            examples.append(own)
        _, context, ids = np.split(
            examples[draw.rng.integers(len(examples))], [1, 1 + CONTEXT_SIZE]
        )
        tokens = torch.from_numpy(ids).long().view(1, -1, TOKEN_SIZE)
        states = self.text_states[clip]
        text = F.normalize(torch.from_numpy(states[[draw.rng.integers(len(states))]]).float())
        noise = 2 * draw.rng.random() * self.options["text_noise"]
        text += noise * F.normalize(draw.normal(*text.shape))
        return {
            "tokens": F.pad(tokens, (0, 0, 0, CAPACITY - tokens.shape[1]), value=-1),
            "context": torch.from_numpy(context)[None] / CONTEXT_SCALE,
            "text": text * (not draw.chance(UNREAD)),
        }

    def forward(self, batch: Batch) -> dict[str, Tensor]:
        prompts = self.arranger.read(batch["context"], batch["text"])
        lengths = (batch["tokens"][..., 0] >= 0).sum(1).cpu()
        total = prompts.new_zeros((), dtype=torch.float32)
        groups = (lengths.log() / math.log(LIKE_LENGTH)).int()
        for group in groups.unique():
            rows = (groups == group).nonzero()[:, 0]
            tokens = batch["tokens"][rows, : int(lengths[rows].max())]
            logits = self.arranger(tokens[:, :-1].clamp(min=0), prompts[rows]).float()
            targets = tokens[:, 1:, 0].flatten()
            total += F.cross_entropy(
                logits.flatten(0, 1), targets, ignore_index=-1, reduction="sum"
            )
        return {"notes": total / int((lengths - 1).sum())}

    def compile_parts(self) -> None:
        for layer in self.arranger.llama.layers:
            layer.compile(dynamic=True)
