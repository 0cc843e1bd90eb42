"""With no model named, `melody-base` plays, but what an earlier default made still finds it."""

import json
from pathlib import Path

import pytest
import released
import soundfile
from accelerate.state import AcceleratorState
from released import command
from tiny_models import base_tiny, planned_tiny

from melody_hf import MeLoDyPipeline, Score
from melody_hf.pipeline.takes import load_take
from melody_hf.storage import loading, lora
from melody_hf.storage.defaults import MODEL_OF_PRESET, SHIPPED_MODELS
from melody_hf.storage.lora import TARGETS, add_adapter, default_model
from melody_hf.training import run
from melody_hf.training.all_stages import PROGRESS, default_start
from melody_hf.training.arguments import build_parser
from melody_hf.training.checkpoints import write_checkpoint
from melody_hf.training.stages.dpd import DiffusionStage
from melody_hf.training.stages.lora import LoraStage

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # of untrained models
MONO, STEREO = (24_000, 1), (48_000, 2)


def format_of(source):
    if isinstance(source, str):
        return soundfile.info(source).samplerate, soundfile.info(source).channels
    return source.sample_rate, source.audios.shape[1]


@pytest.fixture(scope="module")
def stand_ins(tmp_path_factory):
    folder = tmp_path_factory.mktemp("shipped")
    base = base_tiny()
    base.mulan.config.weights_id = "trained"
    base.save_pretrained(folder / "melody-base")
    planned_tiny().save_pretrained(folder / "melody-small")
    return folder


@pytest.fixture
def tiny_shipped(stand_ins, tmp_path, monkeypatch):
    monkeypatch.setattr(loading, "SHIPPED", stand_ins)
    monkeypatch.chdir(tmp_path)
    yield
    AcceleratorState._reset_state(reset_partial_state=True)


def test_the_stored_format_holds_for_what_a_call_leaves_open(tiny_shipped, tune):
    base_tiny().save_pretrained("mine")
    pipe = MeLoDyPipeline.from_pretrained("mine")
    assert pipe.sample_rate == MeLoDyPipeline(**pipe.components).sample_rate == 48_000
    assert format_of(pipe("harp", 0.5)) == STEREO
    assert format_of(pipe("harp", 0.5, channels=1)) == (48_000, 1)
    assert format_of(pipe("harp", 0.5, sample_rate=44_100)) == (44_100, 2)
    assert {format_of(layer) for layer in pipe.layers("harp", 0.5).values()} == {STEREO}
    stream = pipe.stream("harp", 1)
    assert (stream.sample_rate, len(next(stream))) == STEREO
    assert format_of(pipe.extend((16_000, tune(1, 16_000)), seconds=0.5)) == (16_000, 1)


def test_with_no_widener_the_stored_format_does_not_apply():
    pipe = base_tiny()
    pipe.register_modules(widener=None)
    assert format_of(pipe("harp", 0.5)) == MONO


@pytest.mark.parametrize("name", SHIPPED_MODELS)
def test_a_lora_finds_its_base(name, tmp_path, tiny):
    pipe = MeLoDyPipeline.from_pretrained(name, text_encoder=None, tokenizer=None)
    assert pipe.sample_rate == (48_000 if name == "melody-base" else 24_000)
    add_adapter(pipe.lm, "mine", 2, 2, TARGETS["lm"])
    pipe.save_lora_weights(tmp_path, "mine")
    assert (default_model(), default_model(str(tmp_path))) == ("melody-base", name)
    with pytest.raises(ValueError, match=f"Load it into {name}"):
        tiny.load_lora_weights(tmp_path)
    if name == "melody-small":
        command(f"generate harp --duration 1 --lora {tmp_path} -o {tmp_path}/a.flac")
        assert soundfile.SoundFile(tmp_path / "a.flac").comment.endswith(name)


def test_a_training_checkpoint_and_an_unfinished_run_find_their_base(tmp_path):
    flags = [f"--output_dir={tmp_path}", "--resume_from_checkpoint=latest"]
    args = build_parser(DiffusionStage).parse_args(flags)
    assert run._default_start(args, "dpd") == default_start(tmp_path) == "melody-base"
    write_checkpoint(tmp_path, {"stage": "dpd", "step": 1}, {}, keep=1)
    (tmp_path / PROGRESS).write_text(json.dumps({"format_version": 1}))
    assert run._default_start(args, "dpd") == default_start(tmp_path) == "melody-mini"
    for preset, name in MODEL_OF_PRESET.items():
        write_checkpoint(tmp_path, {"stage": "dpd", "step": 1, "preset": preset}, {}, keep=1)
        start = [f"--pretrained_model_name_or_path={name}", "--vae=a-codec"]
        (tmp_path / PROGRESS).write_text(json.dumps({"format_version": 2, "start": start}))
        assert run._default_start(args, "dpd") == default_start(tmp_path) == name


def test_a_take_finds_its_model_and_moves_to_another_when_asked(tiny_shipped):
    command("generate funk --duration 1 --seed 1 --model melody-small -o old.wav")
    command("generate --like old.wav -o again.wav")
    command("generate --like old.wav --model melody-base -o new.wav")
    old, again, new = map(load_take, ("old.wav", "again.wav", "new.wav"))
    assert (again.audio.samples == old.audio.samples).all()
    assert format_of("new.wav") == STEREO and new.score and new.plan.key == old.plan.key


def test_a_sheet_keeps_the_takes_of_an_earlier_default(tiny_shipped, monkeypatch):
    sheet = "generate --sheet a.csv -o out --duration 1 --seed 1"
    Path("a.csv").write_text("file,prompt\nold,harp\n")
    with monkeypatch.context() as patch:
        patch.setattr(lora, "DEFAULT_MODEL", "melody-small")
        command(sheet)
    before = Path("out/old.wav").stat().st_mtime_ns
    command(f"{sheet} --model melody-small")
    assert Path("out/old.wav").stat().st_mtime_ns == before

    Path("a.csv").write_text("file,prompt\nold,harp\nnew,harp\n")
    command(f"{sheet} --bits 24")
    assert soundfile.info("out/old.wav").subtype == "PCM_24"
    assert (format_of("out/old.wav"), format_of("out/new.wav")) == (MONO, STEREO)
    command(f"{sheet} --bits 24 --model melody-base")
    assert format_of("out/old.wav") == STEREO


@pytest.mark.slow
def test_the_default_is_fine_tuned_and_adapted_on_music_with_no_midi(tiny_shipped, monkeypatch):
    monkeypatch.setattr("melody_hf.training.loop.PROBE_EXAMPLES", 2)
    monkeypatch.setattr("melody_hf.training.loop.VALIDATION_EXAMPLES", 2)
    Path("music").mkdir()
    for number in range(2):
        soundfile.write(f"music/{number}.wav", released.chords(2, 8000 + number)[0], 8000)
    assert "arranger: left as it was" in command("train music -o tuned --minutes 0.01")
    run.main(LoraStage, ["--train_data_dir=music", "--output_dir=style", "--max_train_steps=1"])
    for flag in ("--model=tuned", "--lora=style"):
        command(f"generate funk --duration 1 --seed 1 {flag} -o a.wav")
        assert format_of("a.wav") == STEREO and Score.load("a.wav").staves
