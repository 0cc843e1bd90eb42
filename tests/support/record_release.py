"""Record what a release promises: `python tests/support/record_release.py CHECKOUT FOLDER`.

The release's code must be the one that is installed, and CHECKOUT its source. FOLDER, a new one in
`tests/promises/releases/`, gets the docs' examples, one small thing of each stored format, and in
`expected.json` what those things meant. Never change what an earlier release recorded.
"""

import contextlib
import json
import os
import shlex
import shutil
import sys
from pathlib import Path
from unittest import mock

import released
import soundfile
import torch
from browsing import chromium
from doc_examples import fenced_blocks, user_docs
from released import command
from tiny_models import planned_tiny, shake

from melody_hf import AudioAutoencoderKL, MeLoDyPipeline, Plan
from melody_hf.cli import main
from melody_hf.data import PreparedDataset, prepare
from melody_hf.demo.server import serving
from melody_hf.presets import TINY
from melody_hf.training import all_stages, run

PLAN = """version = 1
bpm = 240.0
key = "{key}"
time_signature = "{metre}"
ending = "final"

[[sections]]
name = "verse"
bars = 8
chords = {chords}
melody = "A4 D5:2 | F5:1/2 r E5"
parts.lead = ["flute"]
parts.bass = []
"""
# The key, the metre and the chords, as people type them.
PLANS = {
    "slashes": ("C", "4/4", "C / / / G / / /"),
    "slashes-in-bars": ("a", "4/4", "Am / / E7 | / / F / | % | C/E / . G"),
    "dots": ("8A", "3/4", "Am . F . % G"),
    "dashes": ("F#m", "3/4", "F#m - D - A-E - C#7"),
    "lines": ("B♭", "12/8", "B♭Δ7 Gm7\nC-7 F7\nN.C. ?"),
    "lines-and-bars": ("C sharp minor", "5/4", "c#m7 F#m7b5 | G#7(b9)\nAo B+, E6/9"),
    "b-is-b": ("b", "4/4", "Bm B Bb Asus Db"),
}
SMALL = "--seed 1 --sample-rate 8000"
RECORDINGS = [
    f"generate 'deep house' --duration 2 --bpm 120 --key Fm --loop --bits 16 {SMALL} -o loop.wav",
    f"generate polka --chords 'C / / / G / / /' --bpm 300 --duration 6.4 {SMALL} -o slashes.ogg",
    f"generate harp --blend 0.5 flute --at 1 rock --negative-prompt drums --duration 2 {SMALL} "
    "-o blend.mp3",
    f"generate 'café jazz' --model melody-mini --duration 1 --bits 16 {SMALL} -o mini.flac",
    f"generate --reference-audio loop.wav --duration 1 {SMALL} -o reference.ogg",
    f"generate harp --model ../pipeline --lora ../lora --lora-weight 0.5 --duration 1 {SMALL} "
    "-o lora.ogg",
    f"generate rock --duration 1 --layers --parts bass drums {SMALL} -o layers.ogg",
    "extend mini.flac --seconds 1 --seed 1 -o longer.ogg",
    "generate --sheet cues.csv -o cues --sample-rate 8000",
]


def record_examples(checkout):
    pages = []
    for page in user_docs(checkout):
        blocks = fenced_blocks(page.read_text(encoding="utf-8"))
        if blocks:
            fenced = [f"```{language}\n{code}```\n" for language, code in blocks]
            pages.append("\n".join([f"## {page.name}\n", *fenced]))
    Path("examples.md").write_text("\n".join(pages), encoding="utf-8")


def record_plans():
    Path("plans").mkdir()
    for name, (key, metre, chords) in PLANS.items():
        text = PLAN.format(key=key, metre=metre, chords=json.dumps(chords, ensure_ascii=False))
        Path(f"plans/{name}.toml").write_text(text, encoding="utf-8")
    Plan.load("plans/slashes.toml").save("plans/slashes-saved.toml")
    written = MeLoDyPipeline.from_pretrained("melody-base").plan(
        "bossa nova", 30, generator=released.seeded(0)
    )
    written.save("plans/written.toml")
    written.save("plans/written.mid")
    paths = sorted(Path("plans").iterdir())
    return {path.name: released.describe_plan(Plan.load(path)) for path in paths}


def record_data():
    Path("music").mkdir()
    for number, channels in enumerate((2, 1, 1)):
        audio = released.chords(0.5, 8000 + 1000 * number, channels)
        soundfile.write(f"music/{number}.wav", audio.T, 8000)
    shutil.copy("plans/slashes.toml", "music/0.plan.toml")
    shutil.copy("plans/lines.toml", "music/1.plan.toml")
    Path("music/metadata.csv").write_text(
        "file_name,caption,bpm,first_beat,key,chords\n"
        "0,A polka,,,,\n1,Café,,,,\n2,A march,400,0,Am,Am / F /\n",
        encoding="utf-8",
    )
    prepare("music", "data", stereo=True)
    shutil.rmtree("music")
    data = PreparedDataset("data")
    return released.describe_data(data), released.describe_plans_and_stereo(data)


def record_pipeline():
    pipe, narrow = planned_tiny(), {"width": 4, "depth": 1}
    sizes = TINY["vae"] | {"encoder_options": narrow, "decoder_options": narrow}
    pipe.register_modules(vae=shake(AudioAutoencoderKL(**sizes)))
    pipe.to(torch.float16).save_pretrained("pipeline")
    here = Path()
    run.main(released.stage_class("lora"), [*released.training_flags(here, "work", 4), "--rank=2"])
    Path("lora").mkdir()
    shutil.copy("work/pytorch_lora_weights.safetensors", "lora")
    shutil.rmtree("work")
    pipe = MeLoDyPipeline.from_pretrained("pipeline")
    networks = {"pipeline": released.describe_networks(pipe)}
    pipe.load_lora_weights("lora")
    return networks | {"lora": released.describe_networks(pipe)}


def record_unfinished_run():
    """`melody-hf train`, interrupted just after the LM's checkpoint was written."""
    train = all_stages.train

    def train_until_the_lm(stage, args, **options):
        if stage.name == "lm":
            args.max_train_steps, args.minutes = 2, None
            train(stage, args, **options)
            raise KeyboardInterrupt
        train(stage, args, **options)

    with mock.patch.object(all_stages, "train", train_until_the_lm):
        assert main(shlex.split("train data -o run --preset tiny --minutes 0.01")) == 130
    for name in ("cache", "logs", ".unfinished/previous-model"):
        shutil.rmtree(Path("run", name), ignore_errors=True)


def record_shipped():
    """The configs that a user's copy of a shipped model has. Its weights are those we ship."""
    weights, networks = {}, {}
    for name in ("melody-mini", "melody-small", "melody-base"):
        pipe = MeLoDyPipeline.from_pretrained(name, dtype=torch.float32)
        weights[name] = released.weight_digests(pipe.folder)
        networks[name] = released.describe_networks(pipe)
        shutil.copytree(pipe.folder, name, ignore=shutil.ignore_patterns("*.safetensors", "*.md"))
    return weights, networks


def record_recordings():
    Path("recordings").mkdir()
    with contextlib.chdir("recordings"):
        Path("cues.csv").write_text("file,prompt,duration,key\nmenu.ogg,calm harp,1,D major\n")
        for line in RECORDINGS:
            command(line)
        found = {}
        for path in sorted(Path().rglob("*.*")):
            if path.suffix in (".wav", ".flac", ".ogg", ".mp3"):
                recipe = json.loads(command(f"info {path} --json"))
                found[path.as_posix()] = released.describe_recipe(recipe)
    return found


def record_corpora():
    found = {}
    for name, flags in (("clips", ""), ("pieces", "--whole")):
        command(f"corpus -o {name} --hours 0.0001 --styles synthesized {flags}")
        for path in Path(name).glob("0*"):
            if path.suffix in (".flac", ".ogg"):  # only its first second, to keep it small
                audio, rate = soundfile.read(path)
                soundfile.write(path, audio[:rate], rate)
        prepare(name, "work")
        found[name] = released.describe_corpus(PreparedDataset("work"))
        shutil.rmtree("work")
    Path("work").mkdir()
    soundfile.write("work/song.ogg", released.chords(1, 8000)[0], 8000)
    command("sources -o sources --only gunroar --from gunroar=work")
    shutil.rmtree("work")
    return found


def record_takes():
    """What the demo's page keeps in the browser."""
    with serving(MeLoDyPipeline.from_pretrained("pipeline")) as server, chromium() as browser:
        page = browser.new_page()
        page.set_default_timeout(60_000)
        page.goto(server.local_url)
        page.get_by_text("Options", exact=True).click()
        form = page.locator("#create")
        orders = [
            {"prompt": "harp", "seconds": "2", "seed": "7"},
            {"prompt": "polka", "seconds": "4", "bpm": "300", "chords": "C / / / G / / /"},
        ]
        for number, fields in enumerate(orders, 1):
            for name, text in fields.items():
                form.locator(f"[name={name}]").fill(text)
            form.get_by_role("button", name="Generate").click()
            page.locator("#takes > li", has_text=" s · ").nth(number - 1).wait_for()
        soundfile.write("mine.wav", released.chords(2, 8000)[0], 8000)
        with page.expect_file_chooser() as chooser:
            page.get_by_role("button", name="Upload a clip").click()
        chooser.value.set_files("mine.wav")
        page.locator("#takes > li").nth(2).wait_for()
        Path("mine.wav").unlink()
        form.locator("[name=prompt]").fill("half a thought")
        kept = page.evaluate("({...localStorage})")
    ours = {key: text for key, text in sorted(kept.items()) if key.startswith("melody-hf/")}
    Path("local-storage.json").write_text(json.dumps(ours, indent=1) + "\n")


def record(checkout):
    record_examples(checkout)
    expected = {"flags": released.flags(checkout), "plans": record_plans()}
    expected["data"], expected["plans_and_stereo"] = record_data()
    expected["weights"], expected["networks"] = record_shipped()
    expected["networks"] |= record_pipeline()
    expected["recordings"] = record_recordings()
    expected["corpora"] = record_corpora()
    record_takes()
    record_unfinished_run()
    for lock in Path().rglob("*.lock"):
        lock.unlink()
    lines = [f" {json.dumps(key)}: {json.dumps(value)}" for key, value in expected.items()]
    Path("expected.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    checkout, folder = (Path(name).resolve() for name in sys.argv[1:])
    folder.mkdir(parents=True)
    os.chdir(folder)
    record(checkout)
