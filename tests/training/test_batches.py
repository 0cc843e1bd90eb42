import numpy as np
import pytest

from melody_hf.training import batches


def epoch_of(number, count, seed=5):
    return [batches.shuffled_at(number * count + n, seed, count) for n in range(count)]


def test_a_small_set_is_shuffled_whole_and_as_checkpoints_expect():
    assert epoch_of(2, 50) == np.random.default_rng([5, 0, 2]).permutation(50).tolist()


@pytest.mark.parametrize("count", [100, 101, 555, 1000])
def test_a_large_set_is_gone_through_once_an_epoch_and_from_all_over(count, monkeypatch):
    monkeypatch.setattr(batches, "PILE", 100)
    first, second = epoch_of(0, count), epoch_of(1, count)
    assert sorted(first) == sorted(second) == list(range(count))
    assert second != first != epoch_of(0, count, seed=6)
    assert {4 * clip // count for clip in first[:30]} == {0, 1, 2, 3}
