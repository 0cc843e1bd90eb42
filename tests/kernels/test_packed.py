import gc
import weakref

import torch

from melody_hf.kernels import packed


def test_a_product_is_near_the_plain_one_for_loud_quiet_and_silent_rows(seeded):
    weight, tolerance = torch.randn(1024, 512, generator=seeded()), 0.025  # weights of 7 bits
    x = torch.randn(3, 512, generator=seeded(1)) * torch.tensor([[1e3], [1e-3], [0.0]])
    errors, plain = packed.packed_product(weight)(x) - x @ weight.T, x @ weight.T
    assert (errors.norm(dim=1) <= tolerance * plain.norm(dim=1)).all()


def test_a_product_of_extreme_values_does_not_overflow():
    weight, x = torch.ones(1024, 512), torch.ones(2, 512)
    torch.testing.assert_close(packed.packed_product(weight)(x), x @ weight.T)


def test_a_product_is_kept_until_its_weights_change_or_go():
    weight = torch.nn.Parameter(torch.eye(16))
    first = packed.packed_product(weight)
    assert packed.packed_product(weight) is first
    weight.data[3, 5] = 0.5  # as fusing a LoRA does
    second = packed.packed_product(weight)
    torch.testing.assert_close(second(torch.eye(16)), weight.T, atol=0.01, rtol=0)
    watch = weakref.ref(second)
    del weight, second
    gc.collect()
    assert watch() is None


def test_only_large_layers_are_rounded_and_only_for_the_while(seeded):
    large, small = torch.nn.Linear(512, 1024), torch.nn.Linear(512, 64)
    x = torch.randn(2, 3, 512, generator=seeded())
    with torch.no_grad():
        plain = large(x), small(x)
        with packed.Int8Linears():
            fast = large(x), small(x)
            assert large(x[:0]).shape == (0, 3, 1024)
        assert torch.equal(large(x), plain[0])
    assert 0 < (fast[0] - plain[0]).norm() < 0.03 * plain[0].norm()
    assert torch.equal(fast[1], plain[1])
    assert (packed.gains_from_int8(large), packed.gains_from_int8(small)) == (True, False)
