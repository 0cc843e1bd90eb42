"""Training the models that follow a plan, with plans given, estimated and absent."""

import itertools
import shutil

import numpy as np
import pytest
import torch
from accelerate import PartialState
from tiny_models import planned_tiny

from melody_hf import MeLoDyPipeline, Plan, Section
from melody_hf.corpus import write_corpus
from melody_hf.data import PreparedDataset, prepare
from melody_hf.models.planner.notation import IDS
from melody_hf.music.tracks import COLUMNS
from melody_hf.training.all_stages import train_all
from melody_hf.training.arguments import build_parser, chosen_recipe
from melody_hf.training.cache import FeatureCache
from melody_hf.training.plans import ClipPlans
from melody_hf.training.sentences import outline_tokens, section_tokens
from melody_hf.training.stage import Draw
from melody_hf.training.stages.distill import DistillationStage
from melody_hf.training.stages.dpd import DiffusionStage
from melody_hf.training.stages.lm import LanguageModelStage
from melody_hf.training.stages.lora import LoraStage
from melody_hf.training.stages.planner import PlannerStage
from melody_hf.training.stages.semantic import SemanticStage
from melody_hf.training.stages.widener import WidenerStage

pytestmark = pytest.mark.filterwarnings("ignore:Untrained")


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    root = tmp_path_factory.mktemp("planned")
    write_corpus(root / "music", 0.04, styles="synthesized", stereo=0.5, progress=False)
    prepare(root / "music", root / "data", stereo=True)
    shutil.copytree(
        root / "music", root / "bare", ignore=shutil.ignore_patterns("*.toml", "*.jsonl", "*.mid")
    )
    prepare(root / "bare", root / "no-plans")
    planned_tiny().save_pretrained(root / "start")
    return root


@pytest.fixture
def train(root, workshop_class, tmp_path):
    def run(stage, steps, *flags, data="data", samples=False):
        starts = any(flag.startswith("--preset") for flag in flags)
        start = [] if starts else [f"--pretrained_model_name_or_path={root / 'start'}"]
        own = [f"--train_data_dir={root / data}", f"--cache_dir={root / 'cache'}", *start]
        own += [f"--output_dir={tmp_path}", f"--max_train_steps={steps}", "--mixed_precision=no"]
        workshop_class.run(stage, *own, *flags, samples=samples)
        return workshop_class.losses(tmp_path)

    return run


@pytest.mark.parametrize(
    ("stage", "names"),
    [
        pytest.param(SemanticStage, ["descriptors"], marks=pytest.mark.slow),
        (LanguageModelStage, ["tokens", "expert"]),
        (DiffusionStage, ["velocity"]),
        (PlannerStage, ["header", "outline", "section"]),
        (WidenerStage, ["loss"]),
    ],
)
def test_the_losses_fall_and_the_result_plays(train, tmp_path, stage, names):
    first, *_, last = train(stage, 60, samples=True)
    assert all(last[name] < 0.98 * first[name] for name in names)
    out = MeLoDyPipeline.from_pretrained(tmp_path)("techno", 1, chords="Am")
    assert np.isfinite(out.audios).all()


def test_any_size_can_turn_the_plan_on(train, tmp_path):
    train(LanguageModelStage, 1, "--preset=tiny", "--plan_tracks")
    with pytest.raises(ValueError, match="Train both with --plan_tracks"):
        MeLoDyPipeline.from_pretrained(tmp_path)("techno", 1)
    train(DiffusionStage, 1, "--preset=tiny", "--plan_tracks")
    train(PlannerStage, 1, "--preset=tiny")
    pipe = MeLoDyPipeline.from_pretrained(tmp_path)
    assert "drum machine" in pipe.planner.config.instruments == pipe.lm.config.instruments
    assert pipe("techno", 1, key="F").plans[0].key == "F major"


@pytest.mark.parametrize("flags", [[], ["--no-estimate_plans"]])
def test_a_lora_from_music_without_plans_keeps_the_arguments(train, tmp_path, seeded, flags):
    train(LoraStage, 2, *flags, data="no-plans")
    pipe = planned_tiny()
    pipe.load_lora_weights(tmp_path)
    major, minor = (pipe("x", 1, chords=c, generator=seeded()).audios for c in ("A", "Am"))
    assert not np.allclose(major, minor)


def test_fine_tuning_every_stage_without_plans_keeps_the_planner(root, tmp_path, capsys):
    start = planned_tiny()
    start.mulan.config.weights_id = "first"
    start.planner.config.trained_with = {"mulan": "first"}
    start.save_pretrained(tmp_path / "start")
    flags = [f"--pretrained_model_name_or_path={tmp_path / 'start'}"]
    train_all(str(root / "no-plans"), tmp_path / "out", 0.01, flags, ["--max_train_steps=1"])
    assert "planner: left as it was" in capsys.readouterr().out
    pipe = MeLoDyPipeline.from_pretrained(tmp_path / "out")
    assert torch.equal(pipe.planner.head.weight, start.planner.head.weight)
    assert pipe("techno", 1).plans[0].sections[0].chords


def test_a_later_clip_gets_its_own_stretch_of_the_plan_given_or_estimated(root):
    data, bare = PreparedDataset(root / "data"), PreparedDataset(root / "no-plans")
    clip = next(i for i in range(len(data)) if data.start(i) and data.plan(i).key)
    times, rows = np.arange(0, 10, 0.1), []
    for plans in (ClipPlans(data), ClipPlans(bare, estimates=True)):
        tracks, start = plans.of(clip)
        rows.append(tracks.at(start + times, [])[:, COLUMNS["chords"]][:, 13:25].argmax(1))
    assert (rows[0] == rows[1]).mean() > 0.6
    assert ClipPlans(bare).of(clip)[0] is None


def test_a_plan_becomes_the_same_sentences_in_every_key():
    def sentences(key, chords, melody):
        section = Section("verse", 2, chords, melody, {"lead": ["flute"], "bass": []})
        plan = Plan(100, key, "3/4", [section], "final")
        draw = Draw(0, 0, np.random.default_rng(0))
        tokens = itertools.chain(
            outline_tokens(plan, ["flute"]), section_tokens(plan, ["flute"], draw)
        )
        return [token[:2] for token in tokens if token.kind != "tonic"]

    in_c = sentences("C", "F F G7 | C", "A4:2 B4 | C5:2")
    assert in_c == sentences("Eb", "Ab Ab Bb7 | Eb", "C5:2 D5 | Eb5:2")
    assert set(in_c) <= IDS.keys()
    bar = in_c[in_c.index(("bar", 1)) :]
    assert [value for _, value in bar[1:12]] == [5, "", 24, 7, "7", 12, 69, 24, 71, 12, 0]


@pytest.mark.parametrize("stage_class", [DiffusionStage, DistillationStage])
def test_only_clips_without_a_plan_are_repeated(root, tmp_path, stage_class):
    def draws(folder, repeats):
        PartialState(cpu=True)
        pipe, data = planned_tiny(), PreparedDataset(root / folder)
        flags = build_parser(stage_class).parse_args([f"--repeat_unplanned={repeats}"])
        recipe = chosen_recipe(stage_class, "tiny", flags)
        stage = stage_class(pipe, data, recipe, FeatureCache(tmp_path, pipe, data))
        return set(np.bincount(stage.training_clips)[data.indices("train")])

    assert draws("data", 3) == {1} and draws("no-plans", 3) == {3}
    with pytest.raises(ValueError, match="--repeat_unplanned must be a whole number of at least 1"):
        draws("data", 0)
