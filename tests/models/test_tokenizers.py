import pytest
import torch
from transformers import ASTFeatureExtractor

from melody_hf import MuLanModel, SemanticTokenizer
from melody_hf.audio.resample import resample
from melody_hf.models.mulan import MuLanConfig
from melody_hf.models.semantic import SemanticTokenizerConfig

SMALL = {
    "hidden_size": 16,
    "num_hidden_layers": 1,
    "num_attention_heads": 2,
    "intermediate_size": 16,
}


@pytest.fixture(params=["waveform", "spectral"])
def tokenizer(request, shake):
    config = SemanticTokenizerConfig(
        conformer=SMALL | {"conv_dim": [8] * 8}, front_end=request.param, num_clusters=9
    )
    return shake(SemanticTokenizer(config))


@pytest.mark.parametrize(
    ("samples", "tokens"), [(100, 1), (24_000, 25), (24_001, 26), (480_000, 500)]
)
def test_there_are_25_semantic_tokens_a_second(tokenizer, samples, tokens):
    assert tokenizer.encode(torch.randn(2, samples) / 10).shape == (2, tokens)


def test_training_states_do_not_depend_on_the_batch(tokenizer):
    audio = torch.randn(3, 9600) / 10
    torch.testing.assert_close(
        tokenizer.train()(audio)[:1], tokenizer(audio[:1]), atol=1e-4, rtol=0
    )


def test_a_saved_tokenizer_reloads_the_same(tokenizer, tmp_path):
    audio = torch.randn(1, 9600) / 10
    tokenizer.save_pretrained(tmp_path)
    again = SemanticTokenizer.from_pretrained(tmp_path)
    torch.testing.assert_close(again(audio), tokenizer(audio))
    assert torch.equal(again.centres, tokenizer.centres)


def test_the_filter_banks_are_those_that_ast_was_trained_on(tune, seeded):
    mulan = MuLanModel(MuLanConfig(ast=SMALL | {"max_length": 128}, codebook_size=2))
    audio = torch.from_numpy(tune(1.28)) + 0.01 * torch.randn(1, 30_720, generator=seeded())
    stock = ASTFeatureExtractor(max_length=128)(
        resample(audio[0].numpy(), 24_000, 16_000), sampling_rate=16_000
    )
    difference = mulan.filter_banks(audio)[0] - torch.tensor(stock.input_values[0])
    assert difference[:120, 8:124].abs().mean() < 0.02  # the features' own deviation is 0.5


def test_each_rvq_level_takes_the_row_nearest_to_what_is_left(tiny):
    embeddings = torch.nn.functional.normalize(torch.randn(5, 8), dim=-1)
    codes, vectors = tiny.mulan.quantize(embeddings)
    assert codes.shape == (5, 12)
    for level, codebook in enumerate(tiny.mulan.codebooks):
        assert torch.equal(
            codes[:, level], torch.cdist(embeddings - vectors[:, :level].sum(1), codebook).argmin(1)
        )


def test_a_long_clip_is_the_mean_of_its_windows(tiny):
    windows = torch.randn(11, tiny.mulan.window_length) * torch.rand(11, 1)
    expected = torch.nn.functional.normalize(tiny.mulan(windows).sum(0), dim=0)
    torch.testing.assert_close(tiny.mulan.embed_audio(windows.view(1, -1))[0], expected)
