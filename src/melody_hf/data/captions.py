"""The paper has a language model turn a recording's tags into a caption."""

import functools

import torch
from transformers import AutoConfig, AutoModelForCausalLM, AutoModelForSeq2SeqLM, AutoTokenizer

_PROMPT = "Write a sentence that describes a piece of music, using these words: {tags}."
_MAX_TAG_CHARACTERS = 600
_MAX_NEW_TOKENS = 48


class Captioner:
    """From an encoder-decoder, chat or plain causal model. Greedy, so that a resumed run agrees."""

    def __init__(self, model: str) -> None:
        try:
            self._seq2seq = AutoConfig.from_pretrained(model).is_encoder_decoder
            kind = AutoModelForSeq2SeqLM if self._seq2seq else AutoModelForCausalLM
            self._tokenizer = AutoTokenizer.from_pretrained(model)
            writer = kind.from_pretrained(
                model, use_safetensors=True, use_kernels=False, dtype=torch.float32
            )
        except (OSError, ValueError) as error:
            raise OSError(
                f"Cannot load the caption model {model}. Name a Hub id or a folder of a language "
                f"model with safetensors weights. ({str(error).splitlines()[0]})"
            ) from error
        self._writer = writer.to("cuda" if torch.cuda.is_available() else "cpu").eval()
        # An album's tracks often share their tags.
        self._remembered = functools.lru_cache(4096)(self._write)

    def __call__(self, tags: tuple[str, ...]) -> str:
        return self._remembered(", ".join(tags)[:_MAX_TAG_CHARACTERS])

    def _write(self, tags: str) -> str:
        prompt = _PROMPT.format(tags=tags)
        if self._tokenizer.chat_template:
            chat = [{"role": "user", "content": f"{prompt} Reply with only the sentence."}]
            inputs = self._tokenizer.apply_chat_template(
                chat,
                add_generation_prompt=True,
                enable_thinking=False,
                return_dict=True,
                return_tensors="pt",
            )
        else:
            prompt = prompt if self._seq2seq else f"{prompt}\nSentence:"
            inputs = self._tokenizer(prompt, return_tensors="pt")
        inputs = inputs.to(self._writer.device)
        tokens = self._writer.generate(
            input_ids=inputs["input_ids"],
            attention_mask=inputs["attention_mask"],
            do_sample=False,
            max_new_tokens=_MAX_NEW_TOKENS,
            no_repeat_ngram_size=3,
        )[0]
        answer = tokens if self._seq2seq else tokens[inputs["input_ids"].shape[1] :]
        text = self._tokenizer.decode(answer, skip_special_tokens=True)
        return text.strip().partition("\n")[0].strip(' "') or tags
