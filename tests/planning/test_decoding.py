"""The token-by-token decoder against the model that was trained."""

import numpy as np
import pytest
import torch

from melody_hf.models.arranger import Arranger
from melody_hf.models.planner import Planner
from melody_hf.planning.decoding import SentenceDecoder


@pytest.mark.parametrize("kind", [Planner, Arranger])
@torch.no_grad()
def test_it_gives_the_models_chances_even_after_a_token_that_was_no_choice(kind):
    torch.manual_seed(0)
    model = kind(kind.config_class(hidden_size=64, intermediate_size=32, num_hidden_layers=1))
    sizes = model.head.out_features, *model.place_sizes
    ids = torch.stack([torch.randint(size, (6,)) for size in sizes], -1)
    prompt, options = torch.randn(1, 64) / 10, list(range(20))
    expected = model(ids[None], prompt)[0, :, options].softmax(-1)
    decoder = SentenceDecoder(model, prompt, len(ids))
    for count in range(1, len(ids) + 1):
        unread = ids[decoder.runtime.filled : count].tolist()
        if count == 3:
            assert decoder.chances_after(unread, [7]) == [1]
        else:
            chances = decoder.chances_after(unread, options)
            np.testing.assert_allclose(chances, expected[count - 1], 1e-4)
