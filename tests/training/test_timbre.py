"""DPD learning to keep the sound of a reference."""

import numpy as np
import soundfile
import torch
from accelerate import PartialState
from tiny_models import scored_tiny

from melody_hf import DualPathDiffusionModel, MeLoDyPipeline
from melody_hf.data import PreparedDataset, prepare
from melody_hf.models.conditions import joined_rows
from melody_hf.models.dpd.timbre import TimbreEncoder
from melody_hf.presets import TINY
from melody_hf.training.cache import FeatureCache
from melody_hf.training.stage import Draw, Recipe, collate
from melody_hf.training.stages.dpd import DiffusionStage


class OneSoundEach(FeatureCache):
    """Each recording has latents of its own, of which its tokens and its prompt tell nothing."""

    def tokens(self):
        return [np.zeros(50, int)] * len(self.data)

    def audio_embeddings(self):
        return [np.ones((1, 8), np.float32)] * len(self.data)

    def latents(self, with_variance):
        def compute(clips):
            return [3 * torch.eye(8)[clip].expand(100, -1) for clip in clips]

        return self.features("one-sound", self.pipe.vae, self.pipe.vae, compute)


def test_the_loss_falls_with_a_reference_and_not_without(tmp_path, tune):
    (music := tmp_path / "music").mkdir()
    for number in range(4):
        soundfile.write(music / f"{number}.wav", tune(2 + number / 100)[0], 24_000)
    prepare(music, tmp_path / "data")
    data, pipe = PreparedDataset(tmp_path / "data"), MeLoDyPipeline.from_preset("tiny")
    PartialState(cpu=True)
    torch.manual_seed(0)
    config = TINY["dpd"] | {"num_blocks": 1, "beat_clock": False, "timbre_reference": True}
    pipe.register_modules(dpd=DualPathDiffusionModel(**config))
    stage = DiffusionStage(pipe, data, Recipe(8, 0, 0, 0.4), OneSoundEach(tmp_path, pipe, data))

    def batch_of(seed, size):
        draws = [Draw(n % 4, 0, np.random.default_rng([seed, n])) for n in range(size)]
        batch = collate([stage.example(draw) for draw in draws])
        batch["angles"].fill_(np.pi / 2)
        return batch

    optimizer = torch.optim.Adam(stage.parameters(), 2e-2)
    for step in range(50):
        optimizer.zero_grad()
        stage(batch_of(step, 16))["velocity"].backward()
        optimizer.step()
    batch = batch_of(100, 64)
    is_heard = batch["timbre"].any((1, 2)) & batch["conditioned"]
    batch = {name: rows[is_heard] for name, rows in batch.items()}
    by_chance = 9 / 8 * 3 / 4
    assert stage(batch)["velocity"] < 0.3 * by_chance
    assert stage(batch | {"timbre": 0 * batch["timbre"]})["velocity"] > 0.8 * by_chance


def test_padding_changes_nothing_and_no_reference_adds_nothing():
    torch.manual_seed(0)
    encoder, short = TimbreEncoder(8, 16), torch.randn(1, 5, 8)
    rows = encoder(joined_rows("timbre", [short, torch.randn(1, 9, 8), torch.zeros(1, 1, 8)]))
    torch.testing.assert_close(rows[:1], encoder(short))
    assert rows[0].any() and not rows[2].any()


def test_a_reference_and_an_edit_reach_it_and_a_text_does_not(tune):
    pipe, heard = scored_tiny(), []
    pipe.dpd.timbre_encoder.register_forward_hook(lambda *call: heard.append(bool(call[2].any())))
    audio = 24_000, tune(3)[0]
    for make, is_heard in [
        (lambda: pipe("jazz", 2), False),
        (lambda: pipe(reference_audio=audio, audio_duration=2), True),
        (lambda: pipe.extend(audio, seconds=1), True),
    ]:
        heard.clear()
        make()
        assert set(heard) == {is_heard}
