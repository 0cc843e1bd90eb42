import pickle

import numpy as np
import pytest
import torch
from accelerate import PartialState
from open_files import files_in_use

from melody_hf.data import PreparedDataset
from melody_hf.training import cache
from melody_hf.training.cache import SHARD_CLIPS, FeatureCache, Features


def test_more_shards_than_files_may_be_open_are_read_right(tmp_path, monkeypatch):
    resource = pytest.importorskip("resource")
    monkeypatch.setattr(cache, "KNOWN_SHARDS", 100)
    monkeypatch.setattr(cache, "seal", lambda path: None)  # it waits for the disk
    rng, expected, lengths = np.random.default_rng(0), {}, []
    for number in range(600):  # each has two files
        edges = np.cumsum([0, *rng.integers(4, size=SHARD_CLIPS)])
        values = rng.standard_normal((edges[-1], 3)).astype(np.float16)
        clips = np.split(np.asfortranarray(values) if number % 2 else values, edges[1:-1])
        cache._write_shard(tmp_path / f"{number * SHARD_CLIPS:09d}", clips)
        lengths += np.diff(edges).tolist()
        row = rng.integers(SHARD_CLIPS)
        expected[number * SHARD_CLIPS + row] = values[edges[row] : edges[row + 1]]
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(1024, limits[1]), limits[1]))
    try:
        features = pickle.loads(pickle.dumps(Features(tmp_path, len(lengths))))  # as a worker
        for clip, array in expected.items():
            np.testing.assert_array_equal(features[clip], array, strict=True)
            np.testing.assert_array_equal(features.rows(clip, 1, 5), array[1:6], strict=True)
        np.testing.assert_array_equal(features.are_empty(), np.array(lengths) == 0)
        with pytest.raises(FileNotFoundError, match="every machine sees"):
            features[len(lengths)]
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)


def test_cached_latents_are_the_codecs_and_keep_no_file_open(workshop, tiny, tmp_path):
    PartialState(cpu=True)
    data = PreparedDataset(workshop.data)
    latents = FeatureCache(tmp_path, tiny, data).latents()[2]
    audio = torch.from_numpy(data.audio(2))[None, None]
    expected = tiny.vae.encode(audio).latent_dist.mean[0].T.detach().numpy()
    assert np.linalg.norm(latents - expected) < 0.05 * np.linalg.norm(expected)
    assert files_in_use(tmp_path) == []
