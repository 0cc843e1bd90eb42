"""Tokens, latents and embeddings of every clip, computed once.

A cache's folder is named after the data and the weights that made it, so a stale one is never read.
"""

import hashlib
import io
import random
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from accelerate import PartialState
from torch import Tensor, nn
from tqdm.auto import tqdm

from melody_hf.audio.channels import with_channels
from melody_hf.audio.resample import resample
from melody_hf.corpus.captions.slips import misspelt_copies
from melody_hf.data import PreparedDataset
from melody_hf.files import drafting_folder, seal
from melody_hf.kernels.precision import autocast
from melody_hf.models.codecs import Codec
from melody_hf.models.mulan import pool_text
from melody_hf.pipeline.melody import MeLoDyPipeline

CACHE_VERSION = 2  # raise it when the code behind a feature changes, `corpus/captions/slips.py` too
SHARD_CLIPS = 256
KNOWN_SHARDS = 4096  # whose edges and headers are kept, at 2 kB each
TEXT_BATCH, TEXT_TOKENS = 64, 128


def weights_id(*modules: nn.Module) -> str:
    """A name for weights, which storing them in fp16 does not change."""
    digest = hashlib.sha256()
    for module in modules:
        for name, tensor in sorted(module.state_dict().items()):
            digest.update(name.encode() + tensor.detach().half().cpu().numpy().tobytes())
    return digest.hexdigest()[:16]


def codec_input(codec: Codec, audio: np.ndarray, rate: int) -> Tensor:
    """(N,) or (C, N) -> (1, channels, N) at the codec's rate."""
    samples = resample(np.atleast_2d(audio), rate, codec.sample_rate)
    return torch.from_numpy(with_channels(samples, codec.channels))[None]


def is_wide(codec: Codec) -> bool:
    """Whether it holds more than a data set's mono clips do."""
    return codec.channels > 1 or codec.sample_rate > PreparedDataset.sample_rate


def _write_shard(path: Path, arrays: list[np.ndarray]) -> None:
    with drafting_folder(path.parent, ".partial-") as draft:
        edges = np.cumsum([0, *map(len, arrays)])
        values = np.ascontiguousarray(np.concatenate(arrays))
        for name, array in (("values", values), ("edges", edges)):
            content = io.BytesIO()  # NumPy's own error for a full disk does not say so
            np.save(content, array)
            (draft / f"{name}.npy").write_bytes(content.getbuffer())
            seal(draft / f"{name}.npy")
        try:
            draft.rename(path)
        except OSError:
            if not path.is_dir():  # or else another run has just cached the same
                raise


def _shard_name(first: int) -> str:
    return f"{first:09d}"


class _Shard(NamedTuple):
    """Kept, since parsing a .npy file's header takes longer than reading a clip."""

    path: str
    offset: int  # of its first row, in bytes
    row: np.dtype
    edges: np.ndarray  # of its clips, in rows


class Features:
    """An array for each of `count` clips. A shard is open only while it is read."""

    def __init__(self, folder: Path, count: int) -> None:
        self._folder, self._count = folder, count
        self._known: dict[int, _Shard] = {}

    def __getitem__(self, clip: int) -> np.ndarray:
        return self.rows(clip, 0, self.length(clip))

    def length(self, clip: int) -> int:
        edges, place = self._shard(clip).edges, clip % SHARD_CLIPS
        return int(edges[place + 1] - edges[place])

    def rows(self, clip: int, start: int, count: int) -> np.ndarray:
        """`self[clip][start : start + count]`, without reading the rest."""
        shard, count = self._shard(clip), max(0, min(count, self.length(clip) - start))
        offset = shard.offset + int(shard.edges[clip % SHARD_CLIPS] + start) * shard.row.itemsize
        return np.fromfile(shard.path, shard.row, count, offset=offset)

    def _shard(self, clip: int) -> _Shard:
        if (first := clip - clip % SHARD_CLIPS) not in self._known:
            if len(self._known) >= KNOWN_SHARDS:
                self._known.clear()
            edges, path = self._edges(first), self._folder / _shard_name(first) / "values.npy"
            values = np.load(path, mmap_mode="r")
            row = np.dtype((values.dtype, values.shape[1:]))
            self._known[first] = _Shard(str(path), values.offset, row, edges)
        return self._known[first]

    def are_empty(self) -> np.ndarray:
        """For each clip."""
        firsts = range(0, self._count, SHARD_CLIPS)
        return np.concatenate([np.diff(self._edges(first)) == 0 for first in firsts])

    def _edges(self, first: int) -> np.ndarray:
        """From the file's end, since parsing its header takes far longer."""
        try:
            content = Path(self._folder, _shard_name(first), "edges.npy").read_bytes()
        except FileNotFoundError:
            raise FileNotFoundError(
                f"{self._folder} lacks a shard. Run the command again, with a --cache_dir that "
                "every machine sees."
            ) from None
        return np.frombuffer(content, np.int64)[-1 - min(SHARD_CLIPS, self._count - first) :]


class FeatureCache:
    """One that `is_complete` can be opened by one process alone, since it waits for no other."""

    def __init__(
        self, folder: Path, pipe: MeLoDyPipeline, data: PreparedDataset, is_complete: bool = False
    ) -> None:
        self.folder, self.pipe, self.data = folder, pipe, data
        self.is_complete = is_complete
        self.device = PartialState().device

    def tokens(self) -> Features:
        """(T,) for each clip."""
        model = self.pipe.semantic_tokenizer
        dtype = torch.int16 if model.config.num_streams == 1 else torch.int64
        return self._of_audio("tokens", model, model, lambda x: model.encode(x)[0].to(dtype))

    def latents(self, with_variance: bool = False) -> Features:
        """Each clip's means (L, D), before `normalize`; or (L, 2D), with the log-variances."""
        vae = self.pipe.vae
        reads_stereo = is_wide(vae) and self.data.keeps_stereo

        def compute(clips: range) -> list[Tensor]:
            encoded = []
            for clip in clips:
                stereo = self.data.stereo(clip) if reads_stereo else None
                rate, samples = stereo or (self.data.sample_rate, self.data.audio(clip))
                audio = codec_input(vae, samples, rate)
                with autocast(self.device, "auto"):
                    posterior = vae.encode(audio.to(self.device)).latent_dist
                moments = [posterior.mean, posterior.logvar] if with_variance else [posterior.mean]
                encoded.append(torch.cat(moments, 1)[0].T.half())
            return encoded

        kind = "moments" if with_variance else "latents"
        if reads_stereo:  # the data's fingerprint is that of its mono
            kind += f"-stereo-{vae.sample_rate}"
        return self.features(kind, vae, vae.encoder, compute)

    def audio_embeddings(self) -> Features:
        """(1, E) for each clip."""
        mulan = self.pipe.mulan
        source = nn.Sequential(mulan.audio_tower, mulan.audio_projection)

        def embed(audio: Tensor) -> Tensor:
            with autocast(self.device, "auto"):
                return mulan.embed_audio(audio).half()

        return self._of_audio("mulan", mulan, source, embed)

    def text_states(self) -> Features:
        """(texts, text_size) for each clip: the text encoder's pooled states."""
        return self.of_texts("texts", self.data.texts)

    def misspelt_states(self, count: int) -> Features:
        """(count, text_size) for each clip: the same, of misspelt copies of its short texts."""

        def copies(clip: int) -> list[str]:
            return misspelt_copies(self.data.texts(clip), count, random.Random(clip))

        return self.of_texts(f"misspelt-{count}", copies)

    def of_texts(self, kind: str, texts_of: Callable[[int], list[str]]) -> Features:
        def compute(clips: range) -> list[Tensor]:
            texts = [texts_of(clip) for clip in clips]
            unique = sorted(set().union(*texts), key=lambda text: (len(text), text))
            states: dict[str, Tensor] = {}
            for first in range(0, len(unique), TEXT_BATCH):
                batch = unique[first : first + TEXT_BATCH]
                cut = {"padding": True, "truncation": True, "max_length": TEXT_TOKENS}
                words = self.pipe.tokenizer(batch, return_tensors="pt", **cut).to(self.device)
                with autocast(self.device, "auto"):
                    pooled = pool_text(
                        self.pipe.text_encoder, words.input_ids, words.attention_mask
                    )
                states.update(zip(batch, pooled.half(), strict=True))
            return [torch.stack([states[text] for text in group]) for group in texts]

        return self.features(kind, self.pipe.text_encoder, self.pipe.text_encoder, compute)

    def _of_audio(
        self, kind: str, model: nn.Module, source: nn.Module, encode: Callable[[Tensor], Tensor]
    ) -> Features:
        def compute(clips: range) -> list[Tensor]:
            waves = (torch.from_numpy(self.data.audio(clip)) for clip in clips)
            return [encode(wave[None].to(self.device)) for wave in waves]

        return self.features(kind, model, source, compute)

    @torch.no_grad()
    def features(
        self,
        kind: str,
        model: nn.Module,
        source: nn.Module,
        compute: Callable[[range], list[Tensor]],
    ) -> Features:
        """Processes share the shards out among them, and finished ones survive an interruption."""
        state = PartialState()
        name = f"{kind}-v{CACHE_VERSION}-{self.data.fingerprint[:16]}-{weights_id(source)}"
        folder = self.folder / name
        folder.mkdir(parents=True, exist_ok=True)
        mine = range(0, len(self.data), SHARD_CLIPS)[state.process_index :: state.num_processes]
        finished = {path.name for path in folder.iterdir()}
        if missing := [first for first in mine if _shard_name(first) not in finished]:
            home = next(model.parameters()).device
            model.to(self.device).eval()
            for first in tqdm(missing, desc=f"Caching {kind}", disable=not state.is_main_process):
                clips = range(first, min(first + SHARD_CLIPS, len(self.data)))
                arrays = [each.cpu().numpy() for each in compute(clips)]
                _write_shard(folder / _shard_name(first), arrays)
            model.to(home)
        if not self.is_complete:
            state.wait_for_everyone()
        return Features(folder, len(self.data))
