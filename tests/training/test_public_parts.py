"""Each kind of public part trains and plays. All are tiny and untrained."""

import json
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from accelerate.state import AcceleratorState
from doc_examples import commands, fenced_blocks
from stock_models import CODECS, save_clap, save_codec
from tiny_models import arranging_tiny, base_tiny, planned_tiny

from melody_hf import MeLoDyPipeline, Plan, Score, Section, presets
from melody_hf.cli import main
from melody_hf.data import PreparedDataset, prepare
from melody_hf.music.score import Staff
from melody_hf.storage import loading
from melody_hf.storage.stock import load_stock_codec
from melody_hf.training import loop
from melody_hf.training.cache import FeatureCache
from melody_hf.training.stages.arranger import ArrangerStage
from melody_hf.training.stages.dpd import DiffusionStage
from melody_hf.training.stages.lm import LanguageModelStage
from melody_hf.training.stages.mulan import MuLanStage
from melody_hf.training.stages.planner import PlannerStage
from melody_hf.training.stages.vae import AutoencoderStage

pytestmark = pytest.mark.filterwarnings(
    "ignore:Untrained", "ignore:These do not fit", "ignore:.*weight_norm", "ignore:This model has"
)
ROOT = Path(__file__).parents[2]
SHORT = ["--max_train_steps=2", "--train_batch_size=2", "--example_seconds=0.5"]
SHORT += ["--mixed_precision=no", "--dataloader_num_workers=0"]


@pytest.fixture(autouse=True)
def few_examples(monkeypatch):
    monkeypatch.setattr(loop, "PROBE_EXAMPLES", 2)
    monkeypatch.setattr(loop, "VALIDATION_EXAMPLES", 2)


@pytest.fixture(scope="module")
def root(tmp_path_factory, tune):
    """Stereo music with scores, prepared in both ways; a pipeline; and the parts."""
    root = tmp_path_factory.mktemp("parts")
    (root / "music").mkdir()
    for number in range(3):
        soundfile.write(root / f"music/{number}.wav", tune(3 + number / 7, 44_100, 2).T, 44_100)
        plan = Plan(80, "C", "4/4", [Section("verse", 1, "C", "E4 G4")])
        Score([Staff("flute", "lead", [(0, 3, 64, 90)])], plan).save(root / f"music/{number}.mid")
    prepare(root / "music", root / "mono")
    prepare(root / "music", root / "stereo", stereo=True)
    planned_tiny().save_pretrained(root / "start")
    save_clap(root / "clap")
    for name in CODECS:
        save_codec(name, root / name)
    return root


@pytest.fixture
def train(root, tmp_path, workshop_class):
    def run_stage(stage, *flags, data="stereo", start=None):
        paths = [f"--train_data_dir={root / data}", f"--output_dir={tmp_path / 'out'}"]
        paths += [f"--pretrained_model_name_or_path={root / start}"] if start else []
        workshop_class.run(stage, *paths, *SHORT, *flags)
        pipe = MeLoDyPipeline.from_pretrained(tmp_path / "out")
        pipe.set_progress_bar_config(disable=True)
        return pipe

    return run_stage


def check_plays(pipe, rate, channels, clip):
    take, stream = pipe("harp", 1), pipe.stream("harp", 1)
    assert take.sample_rate == stream.sample_rate == pipe.sample_rate == rate
    assert take.audios.shape == (1, channels, rate)
    shortest = {"bars": 1, "bpm": 240, "time_signature": "4/4"}
    results = {
        (channels, rate): pipe("harp", loop=True, **shortest).audios[0],
        (2, 3 * 16_000): pipe.extend((16_000, clip), seconds=1).audios[0],
        (2, 2 * 16_000): pipe.inpaint((16_000, clip), [(1, 1.8)]).audios[0],
        (1, 2 * 16_000): pipe.vary((16_000, clip[0])).audios[0],
    }
    for shape, audio in results.items():
        assert audio.shape == shape and audio.std() > 0
    assert [next(stream) for _ in range(3)][-1].shape == pytest.approx((channels, rate), rel=0.05)


@pytest.mark.parametrize(
    ("name", "rate", "channels"),
    [("ace-step", 48_000, 2), ("dac-44khz", 44_100, 1), ("encodec-24khz", 24_000, 1)],
)
def test_dpd_trains_on_a_stock_codec_and_plays(name, rate, channels, root, train, tune):
    pipe = train(DiffusionStage, f"--vae={root / name}", start="start", data="music")
    assert pipe.dpd.config.trained_with["vae"] == pipe.vae.config.weights_id is not None
    assert (pipe.widener is not None) == (rate == 24_000) and pipe.planner is not None
    audio = torch.from_numpy(tune(3, pipe.vae.sample_rate, channels))[None]
    latents = pipe.vae.encode(audio * 0.1 / audio.mean(1).std()).latent_dist.mode()
    assert pipe.vae.normalize(latents).square().mean().item() == pytest.approx(1, abs=0.4)
    check_plays(pipe, rate, channels, tune(2, 16_000, 2))

    half = MeLoDyPipeline.from_pretrained(pipe.folder, dtype=torch.float16)
    assert half.vary((16_000, tune(0.2, 16_000))).audios.std() > 0
    assert json.loads((pipe.folder / "model_index.json").read_text())["format_version"] == 3


def test_a_clap_stays_frozen_and_every_reader_of_it_trains_and_plays(root, train, tune, tmp_path):
    arranging_tiny().save_pretrained(tmp_path / "out")
    with pytest.warns(UserWarning, match="left untrained or out: planner, arranger"):
        first = train(MuLanStage, f"--clap={root / 'clap'}")
    data = PreparedDataset(root / "stereo")
    texts = [data.texts(clip)[0] for clip in data.indices("train")]
    embeds = first.encode_prompt(texts)[0]
    error = (first.mulan.quantize(embeds).vectors.sum(1) - embeds).norm(dim=-1)
    assert embeds.shape == (2, 12) and error.max() < 0.1
    for stage in (LanguageModelStage, DiffusionStage, PlannerStage, ArrangerStage):
        train(stage)
    pipe = train(MuLanStage, f"--clap={root / 'clap'}", "--preset=tiny", "--seed=1")
    assert pipe.lm.config.trained_with["mulan"] == first.mulan.config.weights_id
    assert torch.equal(pipe.encode_prompt(texts)[0], embeds)
    assert pipe("harp", 2).scores[0].staves
    check_plays(pipe, 24_000, 1, tune(2, 16_000, 2))
    with pytest.raises(ValueError, match="CLAP is frozen"):
        train(MuLanStage)
    pipe.text_encoder = pipe.tokenizer = None
    pipe.save_pretrained(tmp_path / "without")
    with pytest.raises(OSError, match="saved without its text encoder"):
        MeLoDyPipeline.from_pretrained(tmp_path / "without")


def test_a_run_resumes_and_another_codec_starts_dpd_afresh(root, train, tmp_path):
    codec = f"--vae={root / 'ace-step'}"
    first = train(DiffusionStage, codec, start="start")
    for start in ("start", None):  # as if it had been killed, and as if it had finished
        again = train(DiffusionStage, codec, "--resume_from_checkpoint=latest", start=start)
        torch.testing.assert_close(again.dpd.state_dict(), first.dpd.state_dict(), atol=0, rtol=0)
    kept = train(AutoencoderStage, codec, "--preset=tiny")
    assert kept.dpd.config.trained_with == first.dpd.config.trained_with
    assert train(DiffusionStage, "--preset=tiny").dpd.config.latent_channels == 2
    with pytest.warns(UserWarning, match="left untrained or out: dpd"):
        other = train(AutoencoderStage, f"--vae={root / 'stable-audio'}")
    assert other.dpd.config.trained_with is None
    assert (other.sample_rate, other.dpd.config.frames_per_token) == (44_100, 1)
    assert MeLoDyPipeline.from_pretrained(tmp_path / "out/previous-model").sample_rate == 48_000


def test_another_stages_save_does_not_undo_a_new_codec(root, train, tmp_path, monkeypatch):
    def save_meanwhile(*_):
        planned_tiny().save_pretrained(tmp_path / "out")

    monkeypatch.setattr(DiffusionStage, "finish", save_meanwhile)
    pipe = train(DiffusionStage, f"--vae={root / 'ace-step'}", start="start")
    assert pipe("harp", 0.5).audios.shape == (1, 2, 24_000)


def test_a_stereo_codec_encodes_the_stereo_and_no_cache_of_the_mono(root, tiny, tmp_path):
    tiny.register_modules(vae=load_stock_codec(str(root / "ace-step")))
    caches = (FeatureCache(tmp_path, tiny, PreparedDataset(root / n)) for n in ("mono", "stereo"))
    of_mono, of_stereo = (cache.latents()[0] for cache in caches)
    assert of_mono.shape == of_stereo.shape and not np.array_equal(of_mono, of_stereo)


def test_what_cannot_work_is_refused_before_any_work(root, train, tmp_path, capsys):
    codec = f"--vae={root / 'ace-step'}"
    with pytest.raises(ValueError, match="Prepare the music with --stereo"):
        train(DiffusionStage, codec, data="mono", start="start")
    with pytest.raises(ValueError, match="frozen, so it takes no --decoder_only"):
        train(AutoencoderStage, codec, "--decoder_only", start="start")
    wrong = ["--preset=tiny", f"--clap={root / 'ace-step'}"]
    assert main(["train", str(root / "music"), "-o", str(tmp_path / "out"), *wrong]) == 1
    assert "holds AutoencoderOobleck, and no ClapModel" in capsys.readouterr().err
    assert not (tmp_path / "out/cache").exists()


@pytest.mark.slow
def test_the_commands_of_the_docs_lead_to_a_pushed_model(root, hub, tmp_path, monkeypatch):
    repos = {"ACE-Step/Ace-Step1.5": ("ace-step", "vae/"), "laion/clap-htsat-fused": ("clap", "")}
    for repo, (name, place) in (repos | {"facebook/encodec_24khz": ("encodec-24khz", "")}).items():
        hub.created[repo] = {}
        hub.commit(repo, {place + path.name: path.read_bytes() for path in (root / name).iterdir()})
    narrow = {"lm": presets.TINY["lm"] | {"vocab_size": 1024}, "mulan": {"codebook_size": 16}}
    narrow["dpd"] = {
        name: size for name, size in presets.TINY["dpd"].items() if "vocab" not in name
    }
    narrow |= {"pipeline": {"num_inference_steps": 2}, "text_encoder": presets.TINY["text_encoder"]}
    large = {name: sizes | narrow.get(name, {}) for name, sizes in presets.LARGE.items()}
    monkeypatch.setitem(presets.PRESETS, "large", large)
    monkeypatch.setattr(loading, "SHIPPED", tmp_path / "shipped")
    base_tiny().save_pretrained(tmp_path / "shipped/melody-base")
    monkeypatch.chdir(tmp_path)
    Path("music").symlink_to(root / "music")

    page = (ROOT / "docs/public-parts.md").read_text(encoding="utf-8")
    steps = [words for _, code in fenced_blocks(page) for words in commands(code)]
    fine_tuning = ["melody-hf", "train", "music", "-o", "tuned", "--model=ours"]
    for words in [*steps, fine_tuning]:
        AcceleratorState._reset_state(reset_partial_state=True)
        match words:
            case ["melody-hf", name, *_]:
                assert main(words[1:] + ["--minutes=0.01"] * (name == "train")) == 0
            case ["accelerate", "launch", script, *flags] | ["python", script, *flags]:
                monkeypatch.setattr(sys, "argv", [script, *flags, *SHORT * ("train" in script)])
                runpy.run_path(str(ROOT / script), run_name="__main__")
            case _:
                assert words[0] in ("pip", "hf")

    made = soundfile.info("jazz.wav")
    assert (made.samplerate, made.channels, made.duration) == (48_000, 2, 10)
    files = hub.files("user/my-model")
    assert all(repo in files["README.md"].decode() for repo in repos)
    assert not [name for name in files if str(tmp_path).encode() in files[name]]
    for repo in repos:
        del hub.created[repo]  # the pushed model needs neither
    for name in ("user/my-model", "ours", "tuned"):
        assert MeLoDyPipeline.from_pretrained(name)("harp", 1).audios.shape == (1, 2, 48_000)
    assert MeLoDyPipeline.from_pretrained("mine").vae.config.kind == "EncodecModel"
