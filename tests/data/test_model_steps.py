"""The vocal filter and the caption model, with small models saved to a folder."""

import pytest
import torch
import transformers
from tokenizers import Tokenizer, models, pre_tokenizers

from melody_hf.audio.resample import resample
from melody_hf.cli import main
from melody_hf.data import PreparedDataset, prepare
from melody_hf.data.captions import _PROMPT, Captioner
from melody_hf.data.vocals import VocalDetector

SMALL = {
    "hidden_size": 16,
    "num_hidden_layers": 1,
    "num_attention_heads": 2,
    "intermediate_size": 16,
}
WORDS = ["<pad>", "</s>", "<unk>", "harp", "drums", "gentle", "loud"]


def tone(hertz, seconds=2):
    return 0.14 * torch.sin(2 * torch.pi * hertz * torch.arange(seconds * 24000) / 24000).numpy()


def fit(model, **batch):
    optimizer = torch.optim.Adam(model.parameters(), 0.02)
    for _ in range(40):
        optimizer.zero_grad()
        model.eval()(**batch).loss.backward()
        optimizer.step()


@pytest.fixture(scope="module")
def tagger(tmp_path_factory):
    """An AST that has learnt to hear singing in a high tone, and a singing bowl in a low one."""
    torch.manual_seed(0)
    folder = tmp_path_factory.mktemp("ast")
    features = transformers.ASTFeatureExtractor(num_mel_bins=16, max_length=32)
    labels = {0: "Singing bowl", 1: "Female singing"}
    config = transformers.ASTConfig(**SMALL, num_mel_bins=16, max_length=32, id2label=labels)
    model = transformers.ASTForAudioClassification(config)
    waves = [resample(tone(hertz), 24000, 16000) for hertz in (220, 3000)]
    fit(model, **features(waves, sampling_rate=16000, return_tensors="pt"), labels=torch.eye(2))
    model.save_pretrained(folder)
    features.save_pretrained(folder)
    return folder


def test_vocal_recordings_are_dropped(tagger, music, record, tmp_path, capsys):
    record("bowl.wav")
    record("song.wav", hertz=3000)
    command = ["prepare", str(music), "-o", str(tmp_path / "out")]
    assert main([*command, "--tagger", str(tagger)]) == 0
    assert "1 vocal" in capsys.readouterr().out
    assert PreparedDataset(tmp_path / "out").recording(0) == "bowl.wav"
    assert main(command) == 1
    assert prepare(music, tmp_path / "out", overwrite=True).recordings == 2


def test_a_voice_late_in_a_clip_is_heard(tagger):
    samples = tone(220, seconds=30)
    detector = VocalDetector(str(tagger), 0.2)
    assert not detector(samples)
    samples[20 * 24000 :] = tone(3000, seconds=10)
    assert detector(samples)


def test_pickled_weights_are_refused(tagger, tmp_path):
    for name in ("config.json", "preprocessor_config.json"):
        (tmp_path / name).write_bytes((tagger / name).read_bytes())
    torch.save({}, tmp_path / "pytorch_model.bin")
    with pytest.raises(OSError, match="safetensors"):
        VocalDetector(str(tmp_path), 0.2)


def word_tokenizer():
    words = Tokenizer(
        models.WordLevel({word: index for index, word in enumerate(WORDS)}, unk_token="<unk>")
    )
    words.pre_tokenizer = pre_tokenizers.Whitespace()
    return transformers.PreTrainedTokenizerFast(
        tokenizer_object=words, pad_token="<pad>", eos_token="</s>"
    )


def test_tags_become_captions_where_there_are_none(music, record, tmp_path):
    torch.manual_seed(0)
    sizes = {"d_model": 16, "d_kv": 8, "d_ff": 16, "num_layers": 1, "num_heads": 2}
    config = transformers.T5Config(vocab_size=len(WORDS), decoder_start_token_id=0, **sizes)
    model, tokenizer = transformers.T5ForConditionalGeneration(config), word_tokenizer()
    prompts = tokenizer(
        [_PROMPT.format(tags=tag) for tag in ("harp", "drums")], return_tensors="pt"
    ).input_ids
    answers = tokenizer(["gentle harp </s>", "loud drums </s>"], return_tensors="pt").input_ids
    fit(model, input_ids=prompts, labels=answers)
    model.save_pretrained(tmp_path / "t5")
    tokenizer.save_pretrained(tmp_path / "t5")
    for name in "abc":
        record(f"{name}.wav")
    (music / "metadata.csv").write_text("file_name,caption,tags\na,,harp\nb,,drums\nc,Mine,harp")
    prepare(music, tmp_path / "out", caption_model=str(tmp_path / "t5"))
    texts = [PreparedDataset(tmp_path / "out").texts(index) for index in range(3)]
    assert texts == [["gentle harp", "harp"], ["loud drums", "drums"], ["Mine", "harp"]]


@pytest.mark.parametrize("template", [None, "{{ messages[0].content }} :"])
def test_a_causal_model_gives_its_answer_without_the_prompt(tmp_path, template):
    torch.manual_seed(0)
    model = transformers.LlamaForCausalLM(
        transformers.LlamaConfig(vocab_size=len(WORDS), eos_token_id=1, **SMALL)
    )
    tokenizer = word_tokenizer()
    tokenizer.chat_template = template
    ending = "Reply with only the sentence. :" if template else "Sentence:"
    tokens = tokenizer(
        [f"{_PROMPT.format(tags='drums')} {ending} gentle loud </s>"], return_tensors="pt"
    ).input_ids
    fit(model, input_ids=tokens, labels=tokens.masked_fill(tokens == WORDS.index("<unk>"), -100))
    model.save_pretrained(tmp_path)
    tokenizer.save_pretrained(tmp_path)
    assert Captioner(str(tmp_path))(("drums",)) == "gentle loud"
