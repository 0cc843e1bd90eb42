import numpy as np
import pytest
import torch

from melody_hf.audio.descriptors import pitch_classes
from melody_hf.sampling import edits
from melody_hf.sampling.key import KEY_PULL, key_bias

C_MAJOR, BLACK_KEYS = [0, 2, 4, 5, 7, 9, 11], [1, 3, 6, 8, 10]


def played(notes):
    hertz = np.repeat(261.63 * 2 ** (np.array(notes) / 12), 12_000)
    return (0.1 * np.sin(2 * np.pi * np.cumsum(hertz) / 24_000)).astype(np.float32)


def test_only_notes_that_are_foreign_and_rare_lose():
    heard = torch.tensor([C_MAJOR * 4 + [8] * 2])
    expected = torch.zeros(1, 13)  # the last token has no pitch
    expected[0, BLACK_KEYS], expected[0, 8] = -KEY_PULL, -KEY_PULL / 2
    torch.testing.assert_close(key_bias(torch.eye(13, 12), heard), expected)


def test_the_shipped_tokens_tell_a_key_from_its_foreign_notes(mini):
    tokenizer = mini.semantic_tokenizer
    own, foreign = (
        tokenizer.encode(torch.from_numpy(played(notes))[None]) for notes in (C_MAJOR, BLACK_KEYS)
    )
    bias = key_bias(pitch_classes(tokenizer.centres), own)[0]
    assert bias[foreign].mean() < -KEY_PULL / 2 < -KEY_PULL / 10 < bias[own].mean()


@pytest.mark.parametrize("options", [{"top_p": 1}, {"top_p": 0.1}, {"top_k": 1}])
def test_an_extension_follows_the_bias_whatever_top_p_would_drop(tiny, monkeypatch, options):
    only = 1e4 * (torch.arange(tiny.lm.config.vocab_size) == 5)[None]
    monkeypatch.setattr(edits, "key_bias", lambda *_: only)
    seen = []
    tiny.dpd.token_embedding.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0]))
    tiny.extend((24_000, played(C_MAJOR)), seconds=1, **options)
    assert (seen[-1][:, -10:] == 5).all()
