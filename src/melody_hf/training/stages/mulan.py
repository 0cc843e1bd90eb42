"""MuLan: a contrastive loss between clips and their texts, then the RVQ."""

import math
from typing import Any, ClassVar

import numpy as np
import torch
import torch.distributed as dist
import torch.nn.functional as F
from accelerate.utils import send_to_device
from torch import Tensor
from transformers import ASTModel

from melody_hf.models.codebook import nearest
from melody_hf.models.mulan import MuLanConfig, MuLanModel, pool_text
from melody_hf.storage.loading import load_text_encoder
from melody_hf.training.augment import in_a_room, recolour
from melody_hf.training.cache import TEXT_TOKENS, weights_id
from melody_hf.training.kmeans import fit_centres
from melody_hf.training.stage import Batch, Draw, Recipe, Stage, collate

AUDIOSET_AST = "MIT/ast-finetuned-audioset-10-10-0.4593"
TEMPERATURE = 0.1
TEXT_NOISE = 0.8
NEARNESS_WIDTH = 0.3  # of cosine: a clip that is much further off hardly pulls its text
FROZEN_TEXTS = 8  # for each clip of a batch: with cached states they cost next to nothing
RVQ_CLIPS, RVQ_BATCHES = 5000, 15
SMALL_OPTIONS = {"paraphrase": 0.3, "same_clip": 0.5, "augment": 0.25}
BASE_OPTIONS = SMALL_OPTIONS | {"nearness": 2.0, "text_noise": 0.5, "misspelt": 4}


def gather_with_gradient(x: Tensor) -> Tensor:
    """Every process's rows.

    All compute the same loss and gradients are averaged, so each scales its own share up.
    """
    if not dist.is_initialized():
        return x
    parts = [torch.empty_like(x) for _ in range(dist.get_world_size())]
    dist.all_gather(parts, x.detach().contiguous())
    parts[dist.get_rank()] = x.detach() + len(parts) * (x - x.detach())
    return torch.cat(parts)


def contrastive_loss(first: Tensor, second: Tensor) -> Tensor:
    """Each row of either must pick its own partner out of the other."""
    with torch.autocast(first.device.type, enabled=False):
        logits = first @ second.T / TEMPERATURE
    labels = torch.arange(len(logits), device=logits.device)
    return (F.cross_entropy(logits, labels) + F.cross_entropy(logits.T, labels)) / 2


def nearness_loss(audio: Tensor, texts: Tensor) -> Tensor:
    """Draws each text to its clip.

    The contrastive loss is content once a text is nearer to its clip than to the others. This one
    goes on, and as far clips pull little, a text that fits two sounds ends at one, not between.
    """
    cosines = (audio * texts).sum(-1)
    return 1 - ((cosines - 1) / NEARNESS_WIDTH).exp().mean()


class MuLanStage(Stage):
    """Options:
    audio_encoder: the pretrained AST that an untrained MuLan starts from, or "none".
    text_encoder: the same for its text encoder. Each is a Hub id or a folder.
    paraphrase: the weight of a contrastive loss between two texts of one clip.
    same_clip: the weight of one between two stretches of one clip, which teaches its own sound.
    nearness: the weight of a loss that draws each text to its clip's own embedding.
    text_noise: on a frozen encoder's states, in their own deviations, for wordings near known ones.
    misspelt: how many misspelt copies of its short texts each clip gains, for a frozen encoder.
    text_only: teach a trained MuLan new wordings, which keeps the LM and DPD valid.
    augment: the share of clips that get a random equaliser, level and room.
    rvq_texts: fit the RVQ to the texts' embeddings too, and not only to the audio's.
    rvq_jitter: the size of the noise on the embeddings that the RVQ is fitted to.
    """

    name = "mulan"
    components = ("mulan", "text_encoder", "tokenizer")
    blocks = ("ASTLayer", "BertLayer")
    recipes: ClassVar = {
        "paper": Recipe(
            96, 4e-5, 200_000, 10.24, warmup_steps=2000, options={"audio_encoder": AUDIOSET_AST}
        ),
        "mini": Recipe(64, 2e-3, 1200, 3.84, "muon", options={"paraphrase": 0.5}),
        "small": Recipe(64, 2e-3, 1500, 3.84, "muon", options=SMALL_OPTIONS),
        "base": Recipe(64, 2e-3, 2500, 3.84, "muon", weight_decay=0.05, options=BASE_OPTIONS),
        "tiny": Recipe(8, 3e-3, 20, 0.64, warmup_steps=2),
    }
    option_defaults: ClassVar = {
        "audio_encoder": "none",
        "text_encoder": "",
        "paraphrase": 0.0,
        "same_clip": 0.0,
        "nearness": 0.0,
        "text_noise": TEXT_NOISE,
        "misspelt": 0,
        "text_only": False,
        "augment": 0.4,
        "rvq_texts": True,
        "rvq_jitter": 0.15,
    }
    published: ClassVar = {"paraphrase": 0.0, "augment": 0.0, "rvq_texts": False, "rvq_jitter": 0.0}

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        if self.options["text_only"] and not self.is_fine_tuning:
            raise ValueError("--text_only needs a trained MuLan. Train it once without that flag.")
        if not self.is_fine_tuning:
            self._start_from_pretrained()
        self.mulan, frozen = self.pipe.mulan, self.pipe.mulan.config.freeze_text_encoder
        misspelt = self.options["misspelt"]
        if misspelt and not frozen:
            raise ValueError("--misspelt needs a frozen text encoder. Leave that flag out.")
        self.text_states = self.cache.text_states() if frozen else None
        self.misspelt_states = self.cache.misspelt_states(misspelt) if misspelt else None
        self.text_encoder = None if frozen else self.pipe.text_encoder
        self.audio_embeddings = self.cache.audio_embeddings() if self.options["text_only"] else None
        for part in (self.mulan.audio_tower, self.mulan.audio_projection):
            part.requires_grad_(not self.options["text_only"])
        if pooler := getattr(self.pipe.text_encoder, "pooler", None):
            # Never called, and distributed training would wait for its gradient.
            pooler.requires_grad_(False)
        self.loss_weights = {"contrastive": 1.0} | {
            name: self.options[name] for name in ("paraphrase", "same_clip", "nearness")
        }

    def _start_from_pretrained(self) -> None:
        config, tower = self.pipe.mulan.config.to_dict(), None
        if (
            name := self.options["text_encoder"] or config["text_encoder_name"] or "none"
        ) != "none":
            self.pipe.register_modules(**load_text_encoder(name))
            text_size = self.pipe.text_encoder.config.hidden_size
            config |= {"text_encoder_name": name, "text_size": text_size}
        if (name := self.options["audio_encoder"]) != "none":
            try:
                tower = ASTModel.from_pretrained(
                    name, use_safetensors=True, use_kernels=False, dtype=torch.float32
                )
            except Exception as error:
                raise OSError(
                    f'Could not load the AST {name}. Give --audio_encoder a folder, or "none".'
                ) from error
            settings = tower.config.to_diff_dict().items()
            layout = {k: v for k, v in settings if isinstance(v, int | float) or k == "hidden_act"}
            config |= {"ast": layout, "hop_length": 240}
        mulan = MuLanModel(MuLanConfig(**config))
        if tower is not None:
            mulan.audio_tower.load_state_dict(tower.state_dict())
        self.pipe.register_modules(mulan=mulan)

    def _music(self, draw: Draw) -> Batch:
        if self.audio_embeddings is not None:
            return {"embedding": torch.tensor(self.audio_embeddings[draw.clip]).float()}
        stretches = 2 if self.options["same_clip"] else 1
        crops = [self.crop(draw, self.mulan.window_length) for _ in range(stretches)]
        audio = np.concatenate(crops)
        if draw.chance(self.options["augment"]):
            audio = recolour(draw, in_a_room(draw, audio) if draw.chance(0.3) else audio)
        windows = torch.from_numpy(audio)[None].chunk(stretches, 1)
        return dict(zip(("audio", "other_audio"), windows, strict=False))

    def example(self, draw: Draw) -> Batch:
        example = self._music(draw)
        if self.text_states is not None:
            known = self.text_states[draw.clip]
            if self.misspelt_states is not None:
                known = np.concatenate([known, self.misspelt_states[draw.clip]])
            chosen = np.resize(draw.rng.permutation(len(known)), FROZEN_TEXTS)
            states = torch.from_numpy(known[chosen]).float()
            noise = self.options["text_noise"] * states.std() * draw.normal(*states.shape)
            return example | {"states": (states + noise)[None]}
        texts = self.data.texts(draw.clip)
        chosen = np.resize(draw.rng.permutation(len(texts)), 2 if self.options["paraphrase"] else 1)
        inputs = self.pipe.tokenizer(
            [texts[i] for i in chosen],
            padding="max_length",
            truncation=True,
            max_length=TEXT_TOKENS,
            return_tensors="pt",
        )
        return example | {name: inputs[name][None] for name in ("input_ids", "attention_mask")}

    def _text_states(self, batch: Batch) -> Tensor:
        """(B, texts, text_size)."""
        if self.text_encoder is None:
            return batch["states"]
        ids, mask = batch["input_ids"], batch["attention_mask"]
        pooled = pool_text(self.text_encoder, ids.flatten(0, 1), mask.flatten(0, 1))
        return pooled.unflatten(0, ids.shape[:2])

    def forward(self, batch: Batch) -> dict[str, Tensor]:
        own = batch["embedding"] if "embedding" in batch else self.mulan(batch["audio"])
        audio = gather_with_gradient(own)
        texts = gather_with_gradient(self.mulan.embed_text(self._text_states(batch))).unbind(1)
        each_text = [contrastive_loss(audio, text) for text in texts]
        losses = {"contrastive": torch.stack(each_text).mean()}
        if self.options["paraphrase"]:
            losses["paraphrase"] = contrastive_loss(*texts[:2])
        if self.options["nearness"]:
            losses["nearness"] = nearness_loss(audio.detach(), torch.stack(texts))
        if "other_audio" in batch:
            other = gather_with_gradient(self.mulan(batch["other_audio"]))
            with_texts = torch.stack([contrastive_loss(other, text) for text in texts]).mean()
            losses["contrastive"] = (losses["contrastive"] + with_texts) / 2
            losses["same_clip"] = contrastive_loss(audio, other)
        return losses

    def compile_parts(self) -> None:
        self.mulan.audio_tower.compile(dynamic=False)

    def finish(self, rng: np.random.Generator) -> None:
        if not self.options["text_only"]:
            self._fit_codebooks(rng)

    def _embeddings(self, rng: np.random.Generator) -> Tensor:
        """(count, E) of some training clips' audio, and perhaps of their texts."""
        chosen, embeddings = rng.permutation(self.training_clips)[:RVQ_CLIPS], []
        for clips in np.array_split(chosen, math.ceil(len(chosen) / 32)):
            batch = collate([self.example(Draw(clip, 0, rng)) for clip in clips])
            batch = send_to_device(batch, self.device)
            embeddings.append(self.mulan(batch["audio"]))
            if self.options["rvq_texts"]:
                states = self._text_states(batch)[:, :2]
                embeddings.append(self.mulan.embed_text(states).flatten(0, 1))
        return torch.cat(embeddings)

    def _fit_codebooks(self, rng: np.random.Generator) -> None:
        """Fit each codebook to what the ones before it leave over.

        Fresh jitter in each batch keeps the later codebooks from memorising a small data set.
        """
        mulan, pool = self.mulan, self._embeddings(rng)
        generator = torch.Generator().manual_seed(int(rng.integers(2**62)))
        count = mulan.config.codebook_size
        jitter = self.options["rvq_jitter"] / mulan.config.embedding_size**0.5
        batches = min(RVQ_BATCHES, 3 + len(pool) // 100)
        for level, codebook in enumerate(mulan.codebooks):

            def next_batch(earlier: Tensor = mulan.codebooks[:level]) -> Tensor:
                vectors = pool[torch.randint(len(pool), (6 * count,), generator=generator)]
                noise = torch.randn(vectors.shape, generator=generator).to(pool)
                vectors = vectors + jitter * noise
                for centres in earlier:
                    vectors = vectors - centres[nearest(vectors, centres)]
                return vectors

            start = codebook if self.is_fine_tuning else None
            codebook.copy_(fit_centres(next_batch, count, batches, generator, start))
        mulan.config.weights_id = weights_id(mulan)
