import mmap
import pickle
import tracemalloc

import numpy as np
import psutil
import pytest

from melody_hf.audio import blocks
from melody_hf.audio.channels import to_mono
from melody_hf.audio.markup import Markup
from melody_hf.audio.read import load_audio
from melody_hf.audio.write import write_audio


def noise(seed, *shape):
    return np.random.default_rng(seed).random(shape, np.float32) - 0.5


@pytest.mark.parametrize("seed", range(12))
def test_long_arrays_join_as_numpys_do(all_is_long, seed):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(1, 4, seed % 3))
    lengths = rng.permutation([0, 1, blocks.BLOCK, *rng.integers(3 * blocks.BLOCK, size=2)])
    parts = [noise(length, *shape, length)[..., ::-1] for length in lengths]
    whole, expected = blocks.concatenate(iter(parts)), np.concatenate(parts, -1)
    assert isinstance(whole.base, mmap.mmap)
    assert (type(whole), whole.dtype, whole.flags.c_contiguous) == (np.ndarray, np.float32, True)
    whole[..., 5] = expected[..., 5] = -2
    assert blocks.peak(whole) == 2
    np.testing.assert_array_equal(np.concatenate(list(blocks.blocks(whole)), -1), expected)
    np.testing.assert_array_equal(blocks.stack([whole, -whole]), [expected, -expected])
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(whole)), expected)


@pytest.mark.skipif(not psutil.LINUX, reason="other systems take the memory back when they want")
def test_a_pass_over_a_long_array_keeps_little_of_it_in_memory(all_is_long):
    process, samples = psutil.Process(), blocks.concatenate([blocks.silence(2, 12_000_000)])
    before = process.memory_info().shared
    sizes = [
        process.memory_info().shared for each in blocks.blocks(samples[::-1]) if each.sum() < 1
    ]
    assert 0 < max(sizes) - before < samples.nbytes / 3


def test_a_callers_own_mapping_keeps_its_changes(tmp_path):
    noise(0, 100_000).tofile(tmp_path / "raw")
    own = np.memmap(tmp_path / "raw", np.float32, "c")
    own[7] = 3
    assert blocks.peak(own) == own[7] == 3


def test_a_full_temporary_folder_is_named(all_is_long, full_disk):
    with pytest.raises(OSError, match=r"temporary folder .*TMPDIR.*Free some"), full_disk(20_000):
        load_audio((8000, noise(0, 8000)))


@pytest.mark.filterwarnings("ignore:.* is turned down")
@pytest.mark.parametrize("suffix", ["wav", "flac", "ogg", "mp3"])
def test_a_long_file_is_read_and_replaced_in_blocks(tmp_path, request, suffix):
    path, short = tmp_path / f"a.{suffix}", tmp_path / f"short.{suffix}"
    markup = Markup({"title": "a"}, loop=(1.0, 2.0))
    write_audio(path, 2.1 * noise(0, 2, 1_000_000), 37_800, markup)
    expected = load_audio(path)
    write_audio(short, *expected)
    request.getfixturevalue("all_is_long")
    tracemalloc.start()
    audio = load_audio(path)
    mono = to_mono(audio)
    write_audio(path, *audio)
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert most < audio.samples.nbytes / 2
    np.testing.assert_array_equal(audio.samples, expected.samples)
    np.testing.assert_array_equal(mono, to_mono(expected))
    np.testing.assert_array_equal(load_audio(path).samples, load_audio(short).samples)
    assert load_audio(path).markup == expected.markup
    assert sorted(tmp_path.iterdir()) == [path, short]
