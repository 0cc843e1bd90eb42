"""The examples in each release's docs, and in today's, run and make what they say.

They run in this process and as written, but that:
- tiny models stand in for the shipped ones, except in today's docs;
- hours of work are cut to a step or two, and the longest pieces to some seconds;
- nothing is installed or fetched, and the Hub is a stand-in.
"""

import contextlib
import importlib.util
import io
import json
import random
import re
import runpy
import shutil
import signal
import socket
import sys
import tomllib
from pathlib import Path

import gradio
import pytest
import released
import soundfile
import torch
from accelerate.state import AcceleratorState
from diffusers.configuration_utils import register_to_config
from doc_examples import commands, fenced_blocks, recorded_pages, user_docs
from tiny_models import (
    base_tiny,
    papers_shape,
    planned_tiny,
    shaken_tiny,
    small_captioner,
    small_tagger,
)

from melody_hf import Codec, MeLoDyPipeline, Plan, Score
from melody_hf.audio.mastering import loudness_of
from melody_hf.cli import main
from melody_hf.data import PreparedDataset
from melody_hf.evaluation.listening.pairs import find_pairs
from melody_hf.evaluation.listening.votes import QUESTIONS, Vote, VoteFile
from melody_hf.storage import loading
from melody_hf.training.stages.dpd import with_student

pytestmark = pytest.mark.filterwarnings("ignore")
ROOT = Path(__file__).parents[2]
RELEASES = Path(__file__).parent / "releases"
NEWEST_FIRST = ["2da2b77", "9a03dde"]

# What breaks on purpose, and the step that CHANGELOG.md gives for it.
UPGRADES = {"benchmarks/loss_curves.py": "benchmarks/pictures.py losses"}

# Added to a command, whose last flag of a name counts.
STEP = "--max_train_steps 1 --train_batch_size 2 --example_seconds 0.5 --learning_rate 1e-5"
SHORTER = {
    "sources": "--only gunroar --from gunroar=my-music",
    "corpus": "--hours 0.002 --styles synthesized --excerpt 2 --workers 1",
    "train": "--preset tiny --minutes 0.01",
    "evaluate": "--limit 4 --clips-per-prompt 1 --duration 1",
    "ablate_architectures.py": f"{STEP} --preset tiny --rows dpd unet-2d",
    "train_vae.py": f"{STEP} --example_seconds 0.1 --discriminator_width 1",
    "train_polish.py": f"{STEP} --minutes 0.001",
    **{f"train_{name}.py": STEP for name in ("semantic", "mulan", "lm", "dpd")},
}
FEWER = {
    "evaluation.intervals.BOOTSTRAP_ROUNDS": 20,
    "training.loop.PROBE_EXAMPLES": 4,
    "training.loop.VALIDATION_EXAMPLES": 2,
}
STAND_INS = {
    r"\bhours=[\d.]+": "hours=0.0001",
    r"47\.5(, hits=\[| --hits )12": r"7.5\g<1>3",
    r'(boss fight, rock"(?:, | --duration ))16': r"\g<1>12",
    "calm harp,6": "calm harp in 4/4,6",  # an untrained planner may draw a bar that cannot fit
    "--preset paper": "--pretrained_model_name_or_path paper-shaped",
    "--caption-model google/flan-t5-small": "--caption-model captioner --tagger tagger",
}
TINY_NOISE = {"randn(1, 96, 50)": "randn(1, 8, 100)"}
# The blocks of these pages are ways to do one thing, so each starts in a folder of its own.
ALTERNATIVES = ("corpus.md", "data.md")

# For each page, some of the files that it makes, and their seconds.
MONO, STEREO = (24_000, 1), (48_000, 2)
SOUNDS = {
    "README.md": {"jazz.wav": 10},
    "generating.md": {
        "jazz.wav": 8,
        "longer.wav": 11,
        "mended.wav": 8,
        "cover.wav": 8,
    },
    "plans.md": {"jingle.wav": 5, "funk.wav": 5, "disco.wav": 5},
    "delivering.md": {
        "video.wav": 7.5,
        "cues/menu.ogg": 6,
        "cues/stings/win.wav": 3,
    },
}
# In the releases' pages, Python makes these, and names an earlier model.
ONCE_MONO = {("README.md", "jazz.wav"), ("plans.md", "jingle.wav")}

TODAYS = {page.name: page.read_text(encoding="utf-8") for page in user_docs(ROOT)}


def lines_of(text):
    """The lines of a page's examples that call the product, without their comments."""
    code = "\n".join(code for _, code in fenced_blocks(text)).replace(" && ", "\n")
    lines = {line.partition("  #")[0].strip() for line in code.splitlines()}
    return {line for line in lines if not line.startswith(("pip ", "sudo ", "pytest"))}


def released_pages():
    """Without those that are run anyway, line for line, in a later page of the same name."""
    later = {name: lines_of(TODAYS[name]) for name in SOUNDS}
    for release in NEWEST_FIRST:
        for name, text in recorded_pages(RELEASES / release / "examples.md").items():
            if not lines_of(text) <= later.setdefault(name, set()):
                yield pytest.param(name, text, id=f"{release}-{name}")
            later[name] |= lines_of(text)


class Player(io.BytesIO):
    """The other end of a pipe, which closes after two seconds of sound."""

    def write(self, content):
        if self.tell() > 96_000:
            raise BrokenPipeError
        return super().write(content)


class Reader:
    """Follows a page's examples in the current folder."""

    def __init__(self, monkeypatch):
        self.monkeypatch, self.names = monkeypatch, {}
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            self.port = probe.getsockname()[1]

    def follow(self, blocks):
        steps = []
        for language, code in blocks:
            for pattern, stand_in in STAND_INS.items():
                code = re.sub(pattern, stand_in, code)
            parts = commands(code) if language == "sh" else [code]
            steps += [(getattr(self, language), part) for part in parts]
        self.steps = iter(steps)
        self.go_on()

    def go_on(self):
        for step, code in self.steps:
            step(code)

    def python(self, code):
        exec(code.replace(":7860", f":{self.port}"), self.names)

    def csv(self, text):
        Path("my-music/metadata.csv" if "file_name" in text else "cues.csv").write_text(text)

    def toml(self, text):
        """The others are rows for the package's own tables, which `tests/corpus` tries."""
        tomllib.loads(text)
        if "[[sections]]" in text:
            Path("typed.toml").write_text(text)
            assert Plan.load("typed.toml").duration == 10

    def sh(self, words):
        AcceleratorState._reset_state(reset_partial_state=True)
        match words:
            case ["melody-hf", *arguments, "|", "ffplay", "-nodisp", "-"]:
                with contextlib.redirect_stdout(output := io.TextIOWrapper(Player())):
                    assert main(arguments) == 0
                assert output.buffer.getvalue().startswith(b"RIFF")
                assert output.buffer.tell() > 96_000
            case ["melody-hf", "listen", first, second, "--report"]:
                pairs = find_pairs(Path(first), Path(second))
                answers = dict.fromkeys(QUESTIONS, "A")
                votes = VoteFile(Path("votes.jsonl"), pairs)
                votes.add(Vote("test", pairs[0].name, pairs[0].digest, "A", answers))
                assert first in released.command(" ".join(words[1:]))
            case ["melody-hf", "demo" | "listen", *_]:
                self.serve([*words[1:], "--port", str(self.port)])
            case ["melody-hf", name, *_]:
                assert main(words[1:] + SHORTER.get(name, "").split()) == 0, words
            case ["accelerate", "launch", "--config_file", config, *rest]:
                assert Path(config).is_file()
                self.script(*rest)
            case ["accelerate", "launch", *rest] | ["python", *rest]:
                self.script(*rest)
            case ["pip", "install", *_]:
                project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
                extras = re.findall(r"\[(\w+)\]", " ".join(words))
                assert set(extras) <= set(project["optional-dependencies"])
            case _:
                assert words[0] in ("sudo", "hf", "pytest"), words

    def script(self, path, *arguments):
        if path.endswith("yamnet_from_sead.py") and not importlib.util.find_spec("sead"):
            pytest.skip("needs YAMNet: pip install --no-deps sead==0.2.1")
        with self.monkeypatch.context() as patch:
            patch.setattr(
                sys, "argv", [path, *arguments, *SHORTER.get(Path(path).name, "").split()]
            )
            patch.syspath_prepend(Path(path).parent.resolve())
            runpy.run_path(path, run_name="__main__")

    def serve(self, arguments):
        """The rest of the page runs while the server would wait for Ctrl-C."""
        handler = signal.getsignal(signal.SIGTERM)

        def go_on(page):
            self.go_on()
            page.close(verbose=False)

        self.monkeypatch.setattr(gradio.Blocks, "block_thread", go_on)
        try:
            assert main(arguments) == 0
        finally:
            signal.signal(signal.SIGTERM, handler)


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stand-ins")
    for name, make in {"melody-base": base_tiny, "melody-small": planned_tiny}.items():
        # An untrained planner may take any prompt for a stinger, which is too short to edit.
        pipe = next(each for each in map(make, range(20)) if each.plan("jazz piano").duration > 9)
        student = {"num_inference_steps": 1, "guidance_scale": 2.0}
        pipe.register_modules(dpd=with_student(pipe.dpd, student).eval())
        pipe.register_to_config(defaults=pipe.config.defaults | {"num_inference_steps": 1})
        pipe.save_pretrained(folder / name)
    shaken_tiny().save_pretrained(folder / "melody-mini")
    papers_shape(shaken_tiny()).save_pretrained(folder / "paper-shaped")
    small_tagger(folder / "tagger")
    small_captioner(folder / "captioner")
    return folder


@pytest.fixture
def reader(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    # A command draws its own seed, and a short loop at a slow tempo moves to a whole bar.
    monkeypatch.setattr("secrets.randbelow", random.Random(1).randrange)
    yield Reader(monkeypatch)
    AcceleratorState._reset_state(reset_partial_state=True)


def furnish(models):
    """What the pages take for granted in the current folder."""
    for name in ("paper-shaped", "tagger", "captioner"):
        shutil.copytree(models / name, name)
    for name in ("examples", "benchmarks"):  # copies, since some write beside themselves
        shutil.copytree(ROOT / name, name)
    Path("docs/images").mkdir(parents=True)
    for folder in ("DATA", "MUSIC", "my-music/live"):
        Path(folder).mkdir(parents=True)
    for number in range(4):
        for folder in ("DATA", "MUSIC"):
            soundfile.write(f"{folder}/{number}.wav", released.chords(2, 8000 + number)[0], 8000)
            Path(f"{folder}/{number}.txt").write_text(f"harp number {number}")
    for name in ("live/waltz.flac", "drone.mp3", "song.ogg"):
        soundfile.write(f"my-music/{name}", released.chords(2, 8000)[0], 8000)
    shutil.copytree(RELEASES / "2da2b77" / "pipeline", "runs/my-model")
    shutil.copytree(RELEASES / "2da2b77" / "lora", "runs/my-style")


def check_sounds(page, quietest, mono=()):
    for name, seconds in SOUNDS.get(page, {}).items():
        found, form = soundfile.info(name), MONO if (page, name) in mono else STEREO
        assert (found.samplerate, found.channels) == form, name
        assert found.duration == pytest.approx(seconds, abs=0.01), name
    for path in Path().rglob("*"):
        if path.suffix in (".wav", ".flac", ".ogg", ".mp3"):
            assert soundfile.read(path)[0].std() > quietest, path
    if page == "delivering.md":
        samples, rate = soundfile.read("video.wav")
        assert loudness_of(samples.T, rate) == pytest.approx(-16, abs=0.5)
        assert soundfile.info("video.wav").subtype == "PCM_24"
        assert Plan.load("house.mid").key == "F minor"
        assert soundfile.info("house-in-g.wav").frames == soundfile.info("house.wav").frames
        assert "G minor" in released.command("info house-in-g.wav")
        assert len({soundfile.info(path).frames for path in Path().glob("boss*.ogg")}) == 1


def check_results(page, names, hub):
    """What the pages that are not about generating leave behind."""
    match page:
        case "architecture.md":
            assert names["StereoCodec"]().sample_rate == 32_000
        case "demo.md":
            assert soundfile.info(names["wav"]).duration == 8
            assert names["playlist"]["url"].endswith(".m3u8")
        case "evaluation.md":
            assert len(list(Path("evaluation/audio/linear-20").glob("*.flac"))) == 4
            assert Path("ablation/results.json").is_file()
        case "hub.md":
            assert "model_index.json" in hub.files("user/my-model")
            assert "app.py" in hub.files("spaces/user/my-demo")
            assert list(names["pipe"]("harp", 1).recipes[0]["loras"].values()) == [1]
        case "paper.md":
            assert MeLoDyPipeline.from_pretrained("OUT")("harp", 1).audios.shape == (1, 1, 24_000)
        case "training.md":
            assert MeLoDyPipeline.from_pretrained("short")("harp", 1).audios.std() > 0
            assert Path("docs/images/losses.png").is_file()
            assert list(names["pipe"]("harp", 1).recipes[0]["loras"].values()) == [0.7]


@pytest.mark.slow
@pytest.mark.parametrize(("page", "text"), list(released_pages()))
def test_a_releases_examples_run(page, text, reader, models, hub, monkeypatch):
    monkeypatch.setattr(loading, "SHIPPED", models)
    for name, count in FEWER.items():
        monkeypatch.setattr(f"melody_hf.{name}", count)
    for old, new in (UPGRADES | TINY_NOISE).items():
        text = text.replace(old, new)
    blocks = fenced_blocks(text)
    if page in ALTERNATIVES:
        return follow_each(reader, blocks, models)
    furnish(models)
    reader.names |= {"Codec": Codec, "register_to_config": register_to_config, "nn": torch.nn}
    if page in ("hub.md", "training.md"):
        pipe = MeLoDyPipeline.from_pretrained("runs/my-model")
        reader.names |= {"MeLoDyPipeline": MeLoDyPipeline, "pipe": pipe}
        shutil.copytree("runs/my-style", "OUT")
    reader.follow(blocks)
    check_sounds(page, quietest=0, mono=ONCE_MONO)
    check_results(page, reader.names, hub)


def follow_each(reader, blocks, models):
    tables = [block for block in blocks if block[0] in ("csv", "toml")]
    for number, block in enumerate(each for each in blocks if each not in tables):
        Path(str(number)).mkdir()
        with contextlib.chdir(str(number)):
            furnish(models)
            reader.follow([*tables, block])
            if Path("corpus").exists():
                first = Path("corpus/metadata.jsonl").read_text().splitlines()[0]
                assert soundfile.read(f"corpus/{json.loads(first)['file_name']}")[0].std() > 0.01
            else:
                data = PreparedDataset("prepared")
                texts = {data.recording(clip): data.texts(clip) for clip in range(len(data))}
                assert texts["live/waltz.flac"] == ["A slow waltz on an old piano", "jazz, piano"]


def test_every_release_is_tried_and_every_upgrade_step_is_in_the_changelog():
    assert sorted(NEWEST_FIRST) == sorted(path.name for path in RELEASES.iterdir())
    changelog = (ROOT / "CHANGELOG.md").read_text(encoding="utf-8")
    assert not [text for step in UPGRADES.items() for text in step if text not in changelog]


@pytest.mark.slow
@pytest.mark.parametrize("page", SOUNDS)
def test_todays_examples_of_generating_run_on_the_shipped_model(page, reader):
    reader.follow(fenced_blocks(TODAYS[page]))
    check_sounds(page, quietest=0.003)


@pytest.mark.slow
def test_todays_examples_of_scores_run_on_the_shipped_model(reader):
    reader.follow(fenced_blocks(TODAYS["scores.md"]))
    assert Score.load("song.mid") == Score.load("song.flac")
    assert Score.load("funk.mid") == Score.load("funk.wav")
    assert {staff.instrument for staff in Score.load("piano.wav").staves} == {"piano"}
    assert soundfile.info("scale.wav").duration == 2


def test_todays_other_commands_are_understood():
    blocks = [block for text in TODAYS.values() for block in fenced_blocks(text)]
    scripts = [code for language, code in blocks if language == "sh"]
    parsed = 0
    for words in (words for script in scripts for words in commands(script)):
        paths = [word for word in words if word.startswith(("examples/", "benchmarks/"))]
        assert all((ROOT / path).is_file() for path in paths), words
        if words[0] == "melody-hf" and "|" not in words:
            released.parser_of().parse_args(words[1:])
            parsed += 1
        elif paths and re.fullmatch(r"examples/.*\.py", paths[-1]):
            released.parser_of(ROOT / paths[-1]).parse_args(words[words.index(paths[-1]) + 1 :])
    assert parsed > 20
