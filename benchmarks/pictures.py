"""Make the samples and pictures in docs/.

    python benchmarks/pictures.py samples
    python benchmarks/pictures.py demo
    python benchmarks/pictures.py piece CORPUS/000012-pop.flac
    python benchmarks/pictures.py losses OUT
    python benchmarks/pictures.py roll SONG.mid ROLL.png

OUT is the folder of a `melody-hf train --preset mini` run. `demo` needs Chromium.
"""

import argparse
import json
import shutil
from pathlib import Path

import numpy as np
from harness import load_pipeline, seeded
from matplotlib.figure import Figure
from piano_roll import draw_score
from PIL import Image
from playwright.sync_api import expect, sync_playwright

from melody_hf import Plan
from melody_hf.audio.read import load_audio
from melody_hf.demo.server import serving
from melody_hf.music.plan import PARTS, melody_in_beats
from melody_hf.music.score import Score

DOCS = Path(__file__).parents[1] / "docs"
LOOPBACK_ONLY = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
SAMPLES = {  # each file's prompt and seconds
    "jazz-piano": ("jazz piano", 10),
    "sad-cello-and-piano": ("sad cello and piano", 10),
    "lo-fi-hip-hop": ("lo-fi hip hop", 10),
    "epic-orchestral-trailer": ("epic orchestral trailer", 10),
    "reggae-with-saxophone": ("reggae with saxophone", 10),
    "bossa-nova": ("bossa nova with flute", 36),
}
LOSSES = {  # each stage's title and main loss
    "vae": ("VAE", "log_mel"),
    "semantic": ("Semantic", "descriptors"),
    "mulan": ("MuLan", "contrastive"),
    "lm": ("LM", "tokens"),
    "dpd": ("DPD", "velocity"),
}


def samples() -> None:
    """Seed 0 and the default settings, whatever comes out."""
    pipe = load_pipeline()
    for name, (prompt, seconds) in SAMPLES.items():
        out = pipe(prompt, seconds, generator=seeded(0))
        out.save(DOCS / "samples" / f"{name}.mp3")
        if name == "bossa-nova":
            out.plans[0].save(DOCS / "samples" / f"{name}.toml")


def demo() -> None:
    picture = DOCS / "images" / "demo.png"
    with serving(load_pipeline()) as server, sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=[LOOPBACK_ONLY]
        )
        page = browser.new_page(viewport={"width": 1200, "height": 830})
        page.goto(server.local_url)
        form = page.locator("#create")
        form.get_by_text("Options", exact=True).click()
        form.get_by_label("Seed").fill("0")
        for prompt, seconds in (SAMPLES["reggae-with-saxophone"], SAMPLES["bossa-nova"]):
            form.get_by_label("Prompt", exact=True).fill(prompt)
            form.locator("[name=seconds]").fill(str(seconds))
            form.get_by_role("button", name="Generate").click()
            expect(page.locator(".take").first).to_contain_text(f"{seconds} s · ", timeout=300_000)
        form.get_by_text("Options", exact=True).click()
        expect(page.locator(".take .lane").first).to_be_visible()
        page.evaluate("scrollTo(0, 0)")
        page.screenshot(path=picture)
    Image.open(picture).quantize(256, Image.Quantize.FASTOCTREE).save(picture, optimize=True)


def piece(path: Path) -> None:
    """A piece of the corpus: its sections, parts and tune above its spectrogram."""
    plan, audio = Plan.load(path.with_suffix(".plan.toml")), load_audio(path)
    figure = Figure((12, 6), dpi=90, layout="constrained")
    figure.suptitle(f"{path.stem}: {plan.key}, {plan.time_signature}, {plan.bpm:g} bpm")
    parts, tune, sound = figure.subplots(3, sharex=True, height_ratios=(2, 1, 3))
    for section in plan.sections:
        chords = " | ".join(section.chords.split(" | ")[:4])
        parts.text(section.start + 0.2, -1.9, f"{section.name}\n{chords}", size=7, va="top")
        for row, part in enumerate(PARTS):
            if names := section.parts.get(part):
                parts.barh(row, section.end - section.start - 0.2, left=section.start, fc="#cde")
                parts.text(section.start + 0.2, row, ",\n".join(names[:2]), size=6, va="center")
    parts.set(yticks=range(len(PARTS)), yticklabels=PARTS, ylim=(len(PARTS) - 0.5, -2))
    for start, length, pitch in melody_in_beats(plan):
        tune.hlines(pitch, start * 60 / plan.bpm, (start + length) * 60 / plan.bpm)
    tune.set(ylabel="tune (MIDI)")
    mono = audio.samples.mean(0)
    sound.specgram(mono, NFFT=2048, Fs=audio.sample_rate, cmap="magma", vmin=-110, vmax=-35)
    sound.set(yscale="log", ylim=(30, audio.sample_rate / 2), xlabel="seconds", ylabel="Hz")
    figure.savefig(DOCS / "images" / "piece.png")


def roll(path: Path, picture: Path) -> None:
    """The score of a MIDI file or of a take."""
    score, figure = Score.load(path), Figure((16, 6), dpi=100, layout="constrained")
    plan = score.plan
    figure.suptitle(f"{path.stem}: {plan.key}, {plan.time_signature}, {plan.bpm:g} bpm")
    draw_score(figure.subplots(), score)
    figure.savefig(picture)


def losses(run: Path) -> None:
    figure = Figure((13, 2.7), dpi=90, layout="tight")
    panels = figure.subplots(1, len(LOSSES))
    for axes, (stage, (title, loss)) in zip(panels, LOSSES.items(), strict=True):
        log = (run / "logs" / stage / "losses.jsonl").read_text(encoding="utf-8")
        records = [json.loads(line) for line in log.splitlines()]
        for split, style in (("train", ".-"), ("validation", "o")):
            points = [(each["step"], each[loss]) for each in records if each["split"] == split]
            axes.plot(*np.transpose(points), style, label=split)
        axes.set(title=f"{title}: {loss}", xlabel="step", ylim=(0, 1.05 * axes.get_ylim()[1]))
        axes.spines[["top", "right"]].set_visible(False)
    panels[0].legend(frameon=False)
    figure.savefig(DOCS / "images" / "losses.png")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    makers = {maker.__name__: maker for maker in (samples, demo, piece, roll, losses)}
    parser.add_argument("what", choices=makers)
    parser.add_argument("source", type=Path, nargs="*")
    args = parser.parse_args()
    makers[args.what](*args.source)


if __name__ == "__main__":
    main()
