"""With no model named, `melody-small` plays, but what was made on `melody-mini` still finds it."""

import json

import pytest
import soundfile

from melody_hf import MeLoDyPipeline
from melody_hf.cli import main
from melody_hf.storage.defaults import SHIPPED_MODELS, default_model
from melody_hf.storage.lora import TARGETS, add_adapter
from melody_hf.training import run
from melody_hf.training.all_stages import PROGRESS, default_start
from melody_hf.training.arguments import build_parser
from melody_hf.training.checkpoints import write_checkpoint
from melody_hf.training.stages.dpd import DiffusionStage


@pytest.mark.parametrize("name", SHIPPED_MODELS)
def test_a_lora_finds_its_base(name, tmp_path):
    pipe = MeLoDyPipeline.from_pretrained(name, text_encoder=None, tokenizer=None)
    add_adapter(pipe.lm, "mine", 2, 2, TARGETS["lm"])
    pipe.save_lora_weights(tmp_path, "mine")
    assert (default_model(), default_model(str(tmp_path))) == ("melody-small", name)
    assert (
        main(["generate", "harp", "--duration=1", f"--lora={tmp_path}", f"-o={tmp_path}/a.flac"])
        == 0
    )
    assert soundfile.SoundFile(tmp_path / "a.flac").comment.endswith(name)


def test_a_training_checkpoint_and_an_unfinished_run_find_their_base(tmp_path):
    flags = [f"--output_dir={tmp_path}", "--resume_from_checkpoint=latest"]
    args = build_parser(DiffusionStage).parse_args(flags)
    assert run._default_start(args, "dpd") == default_start(tmp_path) == "melody-small"
    for own, name in [({}, "melody-mini"), ({"preset": "small"}, "melody-small")]:
        write_checkpoint(tmp_path, {"stage": "dpd", "step": 1} | own, {}, keep=1)
        start = [f"--pretrained_model_name_or_path={name}"]
        (tmp_path / PROGRESS).write_text(json.dumps({"format_version": 2, "start": start}))
        assert run._default_start(args, "dpd") == default_start(tmp_path) == name
