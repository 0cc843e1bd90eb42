"""What the models predict for one prompt. With no planner, there is only the LM's tempo."""

import zlib
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from melody_hf.models.clock import class_beat
from melody_hf.models.lm import SemanticLM
from melody_hf.models.planner import Planner
from melody_hf.music.plan import Section
from melody_hf.planning import bands, bars, outlines
from melody_hf.planning.decoding import PlannerDecoder
from melody_hf.planning.outlines import Band, Header
from melody_hf.prompts.embeddings import EncodedPrompt
from melody_hf.prompts.encoding import PromptEncoder
from melody_hf.prompts.facts import without_numbers

USUAL_BARS = 8


@dataclass(frozen=True)
class PlanningContext:
    """The models, the seed and the negative prompt with which one output is planned."""

    planner: Planner | None
    lm: SemanticLM
    encoder: PromptEncoder
    seed: int
    unwanted: str = ""  # the negative prompt

    @property
    def instruments(self) -> list[str]:
        """Those that the checkpoint knows by name."""
        return (self.planner or self.lm).config.instruments or []

    def rng(self, *labels: object) -> np.random.Generator:
        """Each decision has its own draws, so that giving one leaves the others' as they were."""
        return np.random.default_rng([self.seed, zlib.crc32(repr(labels).encode())])

    def predictor(self, prompt: EncodedPrompt) -> "Predictor":
        return (PlanPredictor if self.planner else Predictor)(self, prompt)


class Predictor:
    """Without a planner, all but the tempo stays unknown, and the LM chooses as it goes."""

    def __init__(self, context: PlanningContext, prompt: EncodedPrompt) -> None:
        self.context, self.prompt = context, prompt

    @property
    def is_guessing(self) -> bool:
        """Whether its choice of instruments is better not shown to the LM."""
        return False

    def band(
        self, vacancies: bands.Vacancies, setting: str | None, undenied: str | None
    ) -> Band | None:
        """None if it is not known.

        `setting` is the prompt's style, without its instruments. `undenied` is the prompt without
        those that it rules out, for which the planner would leave out whole parts.
        """
        return bands.first_choices(vacancies.seats) if vacancies.is_whole else None

    def header(self, given: Header) -> Header:
        """After `band`."""
        logits = self.context.lm.beat_logits(self.prompt.tokens)[0, 1:].cpu().numpy()
        noise = self.context.rng("tempo").gumbel(size=len(logits))
        beat = class_beat(1 + int((2 * logits + noise).argmax()))
        assert beat is not None
        signature = given.signature or f"{beat.beats_per_bar}/4"
        return given._replace(signature=signature, bpm=given.bpm or beat.bpm)

    def form(self, seconds: float, names: list[str] | None, label: object) -> list[Section]:
        """After `header`."""
        return [Section(name, USUAL_BARS) for name in names or ()] or [Section(None, USUAL_BARS)]


class PlanPredictor(Predictor):
    def __init__(self, context: PlanningContext, prompt: EncodedPrompt) -> None:
        super().__init__(context, prompt)
        assert context.planner is not None
        self.planner = planner = context.planner
        self.style = planner.embed_style(prompt.target[None])
        self.embedding = self.style.clone()
        for text, weight in prompt.texts.items():
            self.embedding += weight * self._read(text)

    def _read(self, text: str) -> Tensor:
        states = self.context.encoder.words(without_numbers(text))
        return self.planner.read(states, states.new_ones(states.shape[:2]))

    def _decoder_for(self, prompt: Tensor, capacity: int, *labels: object) -> PlannerDecoder:
        self.planner.embed_style(self.prompt.target[None])  # brings an offloaded planner back
        return PlannerDecoder(self.planner, prompt, capacity, self.context.rng(*labels))

    @property
    def is_guessing(self) -> bool:
        """A guess would work against a LoRA that knows the words. A score needs names, though."""
        texts, encoder = self.prompt.texts, self.context.encoder
        is_adapted = encoder.is_adapted and not self.context.lm.config.note_tracks
        return is_adapted and bool(texts) and not any(map(encoder.is_familiar, texts))

    def band(self, vacancies: bands.Vacancies, setting: str | None, undenied: str | None) -> Band:
        self.decoder = self._decoder_for(self.embedding, outlines.CAPACITY, "band")
        for text, write in ((setting, bands.write_full_band), (undenied, bands.write_band)):
            if not text:
                continue
            target = self.context.encoder.blend({text: 1.0}, is_wanted=False)
            embedding = self.planner.embed_style(target[None]) + self._read(text)
            plain = self._decoder_for(embedding, outlines.CAPACITY, "band")
            if band := write(plain, vacancies):
                self.decoder.append(*plain.tokens)
                return band
        return bands.write_band(self.decoder, vacancies)

    def header(self, given: Header) -> Header:
        self.decoder.rng = self.context.rng("header")
        return outlines.write_header(self.decoder, given, self._usual_endings)

    def _usual_endings(self) -> outlines.Chances:
        """The chances of each ending for the same band and style, without the prompt's words."""
        wordless = self._decoder_for(self.style, outlines.CAPACITY)
        wordless.append(*self.decoder.tokens)
        return outlines.ending_chances(wordless)

    def form(self, seconds: float, names: list[str] | None, label: object) -> list[Section]:
        self.decoder.rng = self.context.rng("form", label)
        return outlines.write_form(self.decoder, seconds, names)

    def bar_decoder(self, beats: int, label: object) -> PlannerDecoder:
        """For `write_bars`, which is given the style and not the prompt's words."""
        return self._decoder_for(self.style, bars.capacity(beats), "bars", label)

    def lead(self, band: Band | None) -> int | None:
        """The planner's number for the band's lead."""
        names = (band or {}).get("lead")
        return self.context.instruments.index(names[0]) if names else None
