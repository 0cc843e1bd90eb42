"""What users stored with a release opens whole, and means what it meant."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import released
import soundfile
import torch
from accelerate.state import AcceleratorState
from browsing import chromium
from released import command, describe_plan

from melody_hf import MeLoDyPipeline, Plan, Score
from melody_hf.cli import main
from melody_hf.corpus.sources.manifest import Library
from melody_hf.data import PreparedDataset, prepare
from melody_hf.demo.server import serving
from melody_hf.evaluation.results import table
from melody_hf.storage.layout import SHIPPED
from melody_hf.training import run

pytestmark = pytest.mark.filterwarnings("ignore:Untrained", "ignore:No samples")
RELEASES = Path(__file__).parent / "releases"
EXPECTED = {
    path.parent.name: json.loads(path.read_text()) for path in RELEASES.glob("*/expected.json")
}


def of_releases_with(name):
    """Run a test for each release that recorded a file, folder or expectation of this name."""
    having = [
        each
        for each in sorted(EXPECTED)
        if name in EXPECTED[each] or (RELEASES / each / name).exists()
    ]
    assert having
    return pytest.mark.parametrize("release", having)


@pytest.fixture
def expected(release, tmp_path, monkeypatch):
    """The test runs in a copy of what the release wrote."""
    ignored = shutil.ignore_patterns("melody-*")  # they would stand in for the shipped models
    monkeypatch.chdir(shutil.copytree(RELEASES / release, tmp_path / "stored", ignore=ignored))
    yield EXPECTED[release]
    AcceleratorState._reset_state(reset_partial_state=True)


def assert_same_networks(pipe, expected):
    found = released.describe_networks(pipe)
    assert found.keys() == expected.keys()
    for name, sums in expected.items():
        np.testing.assert_allclose(found[name], sums, rtol=1e-3, atol=1e-3, err_msg=name)


def recipe_of(path):
    return released.describe_recipe(json.loads(command(f"info {path} --json")))


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("[!.]*.*")}


@of_releases_with("weights")
def test_the_shipped_weights_are_unchanged(release):
    for name, digests in EXPECTED[release]["weights"].items():
        assert released.weight_digests(SHIPPED / name) == digests


@of_releases_with("melody-small")
@pytest.mark.parametrize("name", ["melody-mini", "melody-small"])
def test_a_shipped_model_and_a_users_copy_of_it_compute_the_same(release, name, tmp_path):
    copy = shutil.copytree(SHIPPED / name, tmp_path / "copy")
    shutil.copytree(RELEASES / release / name, copy, dirs_exist_ok=True)
    for source in (name, copy):
        pipe = MeLoDyPipeline.from_pretrained(source, dtype=torch.float32)
        assert_same_networks(pipe, EXPECTED[release]["networks"][name])
    assert pipe("harp", 1).audios.std() > 0.003


@of_releases_with("pipeline")
def test_a_pipeline_and_its_lora_compute_the_same(expected):
    plain, adapted = (expected["networks"][name] for name in ("pipeline", "lora"))
    for name in ("lm", "dpd"):
        assert not np.allclose(plain[name], adapted[name], atol=3e-3)
    pipe = MeLoDyPipeline.from_pretrained("pipeline")
    assert_same_networks(pipe, plain)
    pipe.load_lora_weights("lora")
    assert_same_networks(pipe, adapted)
    assert pipe("harp", 1).audios.std() > 0


@of_releases_with("pipeline")
def test_a_pipeline_can_be_saved_over_itself(expected):
    MeLoDyPipeline.from_pretrained("pipeline").save_pretrained("pipeline")
    pipe = MeLoDyPipeline.from_pretrained("pipeline")
    assert_same_networks(pipe, expected["networks"]["pipeline"])


@of_releases_with("data")
def test_a_prepared_data_set_holds_the_same_clips(expected):
    assert released.describe_data(PreparedDataset("data")) == expected["data"]


@of_releases_with("plans_and_stereo")
def test_a_prepared_data_set_holds_the_same_plans_and_stereo(expected):
    found = released.describe_plans_and_stereo(PreparedDataset("data"))
    assert found == expected["plans_and_stereo"]


@of_releases_with("run/checkpoint-2")
def test_a_training_checkpoint_resumes_to_the_same_weights(expected, capsys):
    flags = released.training_flags(Path(), "run", 4)
    run.main(released.stage_class("lm"), [*flags, "--resume_from_checkpoint=latest"])
    assert "Resuming from step 2." in capsys.readouterr().out
    weights = MeLoDyPipeline.from_pretrained("run").lm.head.weight.detach().numpy()
    with np.load("expected.npz") as arrays:
        assert np.abs(weights - arrays["resumed"]).mean() < 1e-4  # a step moves them by 5e-3


@of_releases_with("run/stages-done.json")
def test_an_unfinished_run_goes_on_where_it_stopped(expected):
    trained = MeLoDyPipeline.from_pretrained("run/.unfinished")
    before = {name: trained.components[name].state_dict() for name in ("vae", "mulan")}
    before = {name: {key: x.clone() for key, x in state.items()} for name, state in before.items()}
    assert "Resuming from step 2." in command("train data -o run --preset tiny --minutes 0.01")
    pipe = MeLoDyPipeline.from_pretrained("run")
    for name, state in before.items():
        torch.testing.assert_close(dict(pipe.components[name].state_dict()), state, rtol=0, atol=0)
    assert pipe("harp", 1).audios.std() > 0


@of_releases_with("plans")
def test_a_plan_means_the_same_and_again_once_saved_anew(expected):
    for name, meaning in expected["plans"].items():
        plan = Plan.load(f"plans/{name}")
        assert describe_plan(plan) == meaning, name
        assert describe_plan(Plan.load(plan.save("anew.toml"))) == meaning, name


@of_releases_with("recordings")
def test_info_shows_what_made_a_file(expected):
    for name, recipe in expected["recordings"].items():
        assert recipe_of(f"recordings/{name}") == recipe, name
        shown = command(f"info recordings/{name}")
        texts = [text for _, blend in recipe["prompts"] for text in blend]
        for fact in (recipe["model"], str(recipe["seed"]), *recipe["loras"], *texts):
            assert fact in shown, name


@of_releases_with("recordings")
@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("loop.wav", ""),
        ("slashes.ogg", ""),
        ("blend.mp3", ""),
        ("mini.flac", ""),
        ("layers-bass.ogg", ""),
        ("reference.ogg", "--reference-audio recordings/loop.wav"),
        ("lora.ogg", "--model pipeline --lora lora"),
    ],
)
def test_like_makes_the_same_piece(expected, name, flags):
    command(f"generate --like recordings/{name} {flags} -o again.wav")
    recipe = recipe_of("again.wav")
    for section in recipe["plan"]["sections"] if recipe["plan"] else ():
        section[-1] = {part: [] for part in section[-1]}  # that release's plans named nobody
    assert recipe == expected["recordings"][name]
    if name != "lora.ogg":  # its harp, which the model lacks, now gets the nearest instrument
        files = f"recordings/{name}", "again.wav"
        old, new = (json.loads(command(f"info --json {file}"))["band"] for file in files)
        assert old.items() <= new.items() if old else not new
    (before, rate), (again, new_rate) = map(soundfile.read, (f"recordings/{name}", "again.wav"))
    assert new_rate == rate
    assert len(again) == pytest.approx(len(before), abs=0.2 * rate * name.endswith(".mp3"))
    assert again.std() > 0.003


@of_releases_with("recordings")
def test_the_default_plays_a_released_takes_plan_when_asked(expected):
    command("generate --like recordings/loop.wav --model melody-base -o new.wav")
    files = "recordings/loop.wav", "new.wav"
    before, after = (recipe_of(name)["plan"]["notes"] for name in files)
    assert after == before
    old, new = map(soundfile.info, files)
    assert (new.samplerate, new.frames) == (old.samplerate, old.frames)
    assert Score.load("new.wav").staves


@of_releases_with("recordings")
def test_a_recipes_chords_mean_the_same_in_a_new_plan(expected):
    """They were "C / / / G / / /": four bars of C, and four of G."""
    command("generate --like recordings/slashes.ogg --time-signature 2/4 --duration 3.2 -o new.wav")
    assert recipe_of("new.wav")["plan"]["notes"][-1] == "0.4.7*32 2.7.11*32"


@of_releases_with("recordings")
def test_a_sheet_keeps_the_cues_that_it_made(expected):
    before = contents("recordings/cues")
    command("generate --sheet recordings/cues.csv -o recordings/cues --sample-rate 8000")
    assert contents("recordings/cues") == before


@of_releases_with("corpora")
@pytest.mark.parametrize("kind", ["clips", "pieces"])
def test_prepare_reads_a_corpus(expected, kind):
    prepare(kind, "prepared")
    assert released.describe_corpus(PreparedDataset("prepared")) == expected["corpora"][kind]


@of_releases_with("corpora")
def test_a_corpus_of_pieces_is_resumed_and_one_of_clips_is_left_alone(expected):
    pieces, clips = contents("pieces"), contents("clips")
    flags = "--hours 0.0001 --styles synthesized"
    command(f"corpus -o pieces {flags} --whole")
    assert main(f"corpus -o clips {flags}".split()) == 1
    assert (contents("pieces"), contents("clips")) == (pieces, clips)


@of_releases_with("sources")
def test_gathered_sources_are_found(expected):
    folder = Path("sources").resolve()
    assert Library(folder).files("gunroar") == (folder / "gunroar" / "song.ogg",)


@of_releases_with("results.json")
def test_an_evaluation_result_gives_the_same_table(expected):
    assert table(json.loads(Path("results.json").read_text())) == expected["table"]


@of_releases_with("votes.jsonl")
def test_votes_give_the_same_report(expected):
    assert command("listen a b --report").strip() == expected["report"]


@pytest.mark.slow
@of_releases_with("local-storage.json")
def test_the_demo_lists_a_visitors_takes_and_makes_them_again(expected):
    from playwright.sync_api import expect

    with serving(MeLoDyPipeline.from_pretrained("pipeline")) as server, chromium() as browser:
        page = browser.new_page()
        page.set_default_timeout(60_000)
        expect.set_options(timeout=60_000)
        page.goto(f"{server.local_url}robots.txt")
        kept = json.loads(Path("local-storage.json").read_text())
        page.evaluate("kept => void Object.assign(localStorage, kept)", kept)
        page.goto(server.local_url)
        expect(page.locator("#takes h3")).to_have_text(["3. mine", "2. polka", "1. harp"])
        expect(page.locator("#create [name=prompt]")).to_have_value("half a thought")
        polka = page.locator("#takes > li", has_text="2. polka")
        expect(polka).to_contain_text("300 bpm · C major")
        polka.get_by_role("button", name="Make it again").click()
        expect(polka.get_by_role("button", name="Make it again")).to_be_hidden()
        expect(polka).to_contain_text("4 s · 300 bpm")
        # Its chords were "C / / / G / / /": four bars of C, and not one.
        texts = page.evaluate("Object.values(localStorage)")
        (take,) = (json.loads(text) for text in texts if '"number":2' in text)
        start, end, name = take["chords"][0]
        assert (name, start) == ("C", 0) and end > 1.5

        mine = page.locator("#takes > li", has_text="3. mine")
        expect(mine).to_contain_text("Upload it again")
        soundfile.write("mine.wav", [0.1, -0.1] * 8000, 8000)
        with page.expect_file_chooser() as chooser:
            page.get_by_role("button", name="Upload audio or MIDI").click()
        chooser.value.set_files("mine.wav")
        expect(mine.get_by_role("button", name="Play take 3")).to_be_enabled()
        expect(page.locator("#takes > li")).to_have_count(3)
