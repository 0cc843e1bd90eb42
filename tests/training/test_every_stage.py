"""`melody-hf train` on a pipeline that reads notes, whether or not the recordings have any."""

import numpy as np
import pytest
import soundfile
import torch
from tiny_models import arranging_tiny

from melody_hf import MeLoDyPipeline, Plan, Score, Section
from melody_hf.data import prepare
from melody_hf.music.score import Staff
from melody_hf.training.all_stages import train_all
from melody_hf.training.stages.distill import DistillationStage
from melody_hf.training.stages.lora import LoraStage
from melody_hf.training.stages.polish import PolishingStage


def is_changed(before, after):
    pairs = zip(before.parameters(), after.parameters(), strict=True)
    return any(old.shape != new.shape or not torch.equal(old, new) for old, new in pairs)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("scored", [4, 0, 2])
def test_every_stage_trains_with_scores_without_and_with_both(
    tmp_path, tune, workshop_class, scored
):
    (music := tmp_path / "music").mkdir()
    for number in range(4):
        mono = tune(4 + number / 10)[0].repeat(2)
        soundfile.write(music / f"{number}.wav", np.stack([mono, np.roll(mono, 9)], 1), 48_000)
    plan = Plan(120, "C", "4/4", [Section("verse", 2, "C | G", "E5 G5", {"lead": ["flute"]})])
    notes = [(beat / 2, 0.4, 72 + beat, 90) for beat in range(8)]
    for number in range(scored):
        Score([Staff("flute", "lead", notes)], plan).save(music / f"{number}.mid")
    start = arranging_tiny()
    start.mulan.config.weights_id = "trained"
    start.planner.config.trained_with = {"mulan": "trained"}
    start.save_pretrained(tmp_path / "start")
    flags = [f"--pretrained_model_name_or_path={tmp_path / 'start'}"]
    prepare(music, data := tmp_path / "data", stereo=True)
    train_all(str(data), tmp_path / "out", 0.01, flags, ["--max_train_steps=1"])
    flags = [f"--pretrained_model_name_or_path={tmp_path / 'out'}", f"--train_data_dir={data}"]
    flags += [f"--cache_dir={tmp_path / 'out/cache'}", "--max_train_steps=1"]
    flags += ["--learning_rate=1e-4"]
    for stage, output in ((DistillationStage, "out"), (PolishingStage, "out"), (LoraStage, "lora")):
        workshop_class.run(stage, *flags, f"--output_dir={tmp_path / output}")

    pipe = MeLoDyPipeline.from_pretrained(tmp_path / "out")
    expected = dict.fromkeys(("vae", "semantic_tokenizer", "mulan", "lm", "dpd", "widener"), True)
    expected |= dict.fromkeys(("planner", "arranger"), scored > 0)
    assert {n: is_changed(start.components[n], pipe.components[n]) for n in expected} == expected
    pipe.load_lora_weights(tmp_path / "lora")
    take = pipe("jazz", plan=plan)
    assert take.audios.std() > 0
    assert {staff.instrument for staff in take.scores[0].staves} == {"flute"}
