"""Training the LM and DPD on a score's notes."""

import numpy as np
import pytest
import soundfile
import torch
from accelerate import PartialState

from melody_hf import DualPathDiffusionModel, MeLoDyPipeline, SemanticLM
from melody_hf.data import PreparedDataset, prepare
from melody_hf.models.lm import SemanticLMConfig
from melody_hf.models.notes import piano_roll
from melody_hf.music.plan import Plan, Section
from melody_hf.music.score import Score, Staff
from melody_hf.music.tracks import COLUMNS
from melody_hf.presets import TINY
from melody_hf.training.cache import FeatureCache
from melody_hf.training.stage import Draw, Recipe, collate
from melody_hf.training.stages.distill import DistillationStage
from melody_hf.training.stages.dpd import DiffusionStage
from melody_hf.training.stages.lm import LanguageModelStage
from melody_hf.training.stages.lora import LoraStage
from melody_hf.training.stages.polish import PolishingStage

pytestmark = pytest.mark.filterwarnings("ignore:Untrained")

RATE, HOP = 24_000, 960
PITCHES = np.arange(60, 92, 4)
HERTZ = 440 * 2 ** ((PITCHES - 69) / 12)
STRUCK, HELD = 2, 3  # among a lane's features


def write_bleeps(folder, name, bars, seed=0, has_score=True):
    """A new random pitch in each token, over beats that drift."""
    rng = np.random.default_rng(seed)
    beats = np.cumsum([0, *np.linspace(0.45, 0.55, 4 * bars)])
    choices = rng.integers(len(PITCHES), size=round(25 * beats[-1]))
    tones = np.sin(2 * np.pi * HERTZ[choices, None] * np.arange(HOP) / RATE)
    folder.mkdir(exist_ok=True)
    soundfile.write(folder / f"{name}.wav", 0.3 * tones.flatten(), RATE)
    notes = [(token / 25, 0.04, PITCHES[choice], 100) for token, choice in enumerate(choices)]
    plan = Plan(120, "C", "4/4", [Section("verse", bars, "C | G", "E4 G4", ["lead"])])
    if has_score:
        Score([Staff("oboe", "lead", notes)], plan, beats).save(folder / f"{name}.mid")
    return beats


class HeardPitches(FeatureCache):
    """In place of a trained tokenizer and codec: which pitch is loudest in each token's audio."""

    def tokens(self):
        tones = np.exp(2j * np.pi * np.arange(HOP)[:, None] * HERTZ / RATE)
        clips = (self.data.audio(clip) for clip in range(len(self.data)))
        frames = (audio[: len(audio) // HOP * HOP].reshape(-1, HOP) for audio in clips)
        return [np.abs(each @ tones).argmax(1) for each in frames]

    def latents(self, with_variance):
        latents = [2 * torch.eye(8)[tokens.repeat(2)] for tokens in self.tokens()]
        vae = self.pipe.vae
        return self.features("pitches", vae, vae, lambda clips: [latents[clip] for clip in clips])


def stage_on(data, stage_class, seconds, cache_class=HeardPitches):
    PartialState(cpu=True)
    torch.manual_seed(0)
    pipe = MeLoDyPipeline.from_preset("tiny")
    flags = {"plan_tracks": True, "note_tracks": True}
    lm, dpd = SemanticLMConfig(**TINY["lm"] | flags), TINY["dpd"] | flags | {"num_blocks": 1}
    pipe.register_modules(lm=SemanticLM(lm), dpd=DualPathDiffusionModel(**dpd))
    cache = cache_class(data.folder.parent / "cache", pipe, data)
    return stage_class(pipe, data, Recipe(8, 0, 0, seconds), cache)


def draws(data, count, seed=0):
    return [Draw(n % len(data), 0, np.random.default_rng([seed, n])) for n in range(count)]


@pytest.fixture(scope="module")
def bleeps(tmp_path_factory):
    root = tmp_path_factory.mktemp("bleeps")
    beats = write_bleeps(root / "music", "two-clips", bars=16)
    prepare(root / "music", root / "data")
    return PreparedDataset(root / "data"), beats


@pytest.mark.parametrize(
    ("stage_class", "name"), [(LanguageModelStage, "tokens"), (DiffusionStage, "velocity")]
)
def test_the_loss_falls_with_the_notes_and_not_when_they_are_hidden(bleeps, stage_class, name):
    data, _ = bleeps
    stage = stage_on(data, stage_class, 1.0)

    def batch_of(seed):
        batch = collate([stage.example(draw) for draw in draws(data, 8, seed)])
        if stage_class is DiffusionStage:  # neither tokens nor latents may tell the answer
            batch["tokens"].zero_()
            batch["angles"].fill_(np.pi / 2)
        return batch

    optimizer = torch.optim.Adam(stage.parameters(), 2e-2)
    for step in range(36):
        optimizer.zero_grad()
        stage(batch_of(step))[name].backward()
        optimizer.step()
    batches = [batch_of(seed) for seed in range(100, 104)]
    batch = collate(batches)
    is_shown = batch["known_parts"][..., 0].all(1)
    batch = {key: value[is_shown] for key, value in batch.items()}
    hidden = batch | {"known_parts": torch.zeros_like(batch["known_parts"])}
    by_chance = np.log(8) if name == "tokens" else 4 / 8 - (2 / 8) ** 2
    assert stage(batch)[name] < 0.6 * by_chance
    assert stage(hidden)[name] > 0.9 * by_chance


def test_notes_chords_and_clock_line_up_with_the_audio_in_every_clip(bleeps):
    data, beats = bleeps
    stage = stage_on(data, LanguageModelStage, 4.0)
    assert stage.windows.instruments == ["oboe"]
    checked = set()
    for draw in draws(data, 20):
        start, window = stage.windows.draw(draw, 100)
        if not (window["known_parts"].all() and window["clock"][..., 1].all()):
            continue
        roll, (*_, keys) = piano_roll(window["notes"], window["known_parts"], 25)
        played = keys[roll[:, HELD].argmax(0)] + 21
        assert played.tolist() == PITCHES[window["tokens"][0]].tolist()
        seconds = (np.arange(100) + 0.5) / 25
        beat = np.interp(data.start(draw.clip) + start / 25 + seconds, beats, range(len(beats)))
        position, speed, _ = window["clock"][0].numpy().T
        np.testing.assert_allclose((position + speed * seconds - beat + 8) % 16, 8, atol=0.01)
        chords = window["tracks"][0, :, COLUMNS["chords"]].numpy()
        assert np.array_equal(chords[:, 13 + 7], chords[:, 0] * (beat // 4 % 2))
        checked.add(draw.clip)
    assert checked == {0, 1}


def test_a_rendered_piece_is_struck_when_its_notes_say(planned_data):
    data = PreparedDataset(planned_data)
    stage = stage_on(data, LanguageModelStage, 10.0)
    lags = np.arange(-25, 26)  # in frames of 10 ms
    fits = np.zeros(len(lags))
    for draw in draws(data, 8):
        start, window = stage.windows.draw(draw, 250)
        roll, _ = piano_roll(window["notes"], window["known_parts"].repeat_interleave(4, 1), 100)
        audio = torch.from_numpy(data.audio(draw.clip, start * HOP, 250 * HOP))
        levels = (torch.fft.rfft(audio.view(-1, 240) * torch.hann_window(240)).abs() + 0.01).log()
        rises = levels.diff(dim=0, prepend=levels[:1]).clamp(min=0).mean(1)
        fits += [float(roll[:, STRUCK].sum(0).roll(int(lag)) @ rises) for lag in lags]
    assert abs(lags[fits.argmax()]) <= 1


def test_any_parts_may_be_hidden_and_all_are_where_guidance_has_no_prompt_or_plan(bleeps):
    data, _ = bleeps
    windows = stage_on(data, LanguageModelStage, 1.0).windows
    batch = collate([windows.draw(draw, 25)[1] for draw in draws(data, 600)])
    known = batch["known_parts"]
    assert 0.5 < known.all((1, 2)).float().mean() < 0.7
    assert len(known[:, 12].unique(dim=0)) == 16
    assert not known[~batch["conditioned"] | ~batch["tracks"].any((1, 2))].any()
    assert (known[:, -1] & ~known[:, 0]).any()
    assert (known[:, 0] & ~known[:, -1]).any()


def test_a_recording_without_a_score_is_unknown_and_not_silent(tmp_path):
    write_bleeps(tmp_path / "music", "bare", bars=2, has_score=False)
    prepare(tmp_path / "music", tmp_path / "data")
    data = PreparedDataset(tmp_path / "data")
    stage = stage_on(data, LanguageModelStage, 1.0)
    batch = collate([stage.example(draw) for draw in draws(data, 8)])
    assert not batch["known_parts"].any()
    stage(batch)["tokens"].backward()
    # Several processes wait for ever for a gradient that one of them lacks.
    assert all(weights.grad is not None for weights in stage.lm.note_encoder.parameters())


@pytest.mark.slow
def test_any_size_can_turn_the_notes_on_and_be_distilled_polished_and_adapted(
    bleeps, workshop_class, tmp_path
):
    def train(stage, *flags, output="out"):
        own = [f"--train_data_dir={bleeps[0].folder}", f"--cache_dir={tmp_path / 'cache'}"]
        own += [f"--output_dir={tmp_path / output}", "--max_train_steps=1", "--mixed_precision=no"]
        workshop_class.run(stage, *own, *flags)

    train(LanguageModelStage, "--preset=tiny", "--note_tracks")
    train(DiffusionStage, "--preset=tiny", "--plan_tracks")
    with pytest.raises(ValueError, match="--note_tracks changes the network"):
        train(DiffusionStage, "--note_tracks")
    train(DiffusionStage, "--preset=tiny", "--note_tracks")
    train(DistillationStage, "--whole_every=2")
    train(PolishingStage, "--guidance=1.2", "--learning_rate=1e-4")
    train(LoraStage, f"--pretrained_model_name_or_path={tmp_path / 'out'}", output="lora")
    pipe = MeLoDyPipeline.from_pretrained(tmp_path / "out")
    pipe.load_lora_weights(tmp_path / "lora")
    assert pipe.lm.config.instruments == pipe.dpd.config.instruments == ["oboe"]
    assert pipe.lm.config.note_tracks
    assert pipe.dpd.config.note_tracks
