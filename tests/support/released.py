"""What a release stores.

    python tests/support/released.py FOLDER

records it with the code that is installed. Run it once for each release, into a new folder
of `tests/promises/releases/`, and never change what an earlier release recorded.
"""

import importlib
import json
import os
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import soundfile
import torch
from tiny_models import small_embedder

from melody_hf import MeLoDyPipeline

RATE = 24_000
STAGES = {
    "vae": "AutoencoderStage",
    "semantic": "SemanticStage",
    "mulan": "MuLanStage",
    "lm": "LanguageModelStage",
    "dpd": "DiffusionStage",
    "lora": "LoraStage",
}


def resolve(path):
    module, _, name = path.partition(":")
    return getattr(importlib.import_module(module), name)


def stage_class(name):
    return resolve(f"melody_hf.training.stages.{name}:{STAGES[name]}")


def seeded(seed):
    return torch.Generator().manual_seed(seed)


def chords(seconds, rate=RATE, channels=1):
    """Plucked triads, two a second: an input that does not depend on any model."""
    time = np.arange(round(seconds * rate)) / rate
    roots = 220 * 2 ** (np.array([0, 5, 7, 0, 9, 5, 7, 7])[(time * 2).astype(int) % 8] / 12)
    since = time % 0.5
    notes = sum(np.sin(2 * np.pi * roots * ratio * since) for ratio in (1, 1.26, 1.5, 2, 3))
    notes = 0.06 * notes * np.exp(-5 * since) * np.minimum(since / 0.005, 1)
    return (notes * np.linspace(1, 0.6, channels)[:, None]).astype(np.float32)


def fingerprint(audio):
    """(channels, frames, bands) in dB. Samples would not do: phase recovery magnifies rounding."""
    frames = np.lib.stride_tricks.sliding_window_view(audio, 4096, -1)[:, ::2048]
    power = np.abs(np.fft.rfft(frames * np.hanning(4096))) ** 2
    edges = np.unique(np.geomspace(8, 1024, 48).astype(int))
    return 10 * np.log10(np.add.reduceat(power, edges, -1) + 1.0)


def play_stored(pipe):
    """Latents from text and latents from audio, which between them pass through every model."""
    pipe.precision = "fp32"
    pipe.set_progress_bar_config(disable=True)
    from_text = pipe("harp", 1, generator=seeded(0), output_type="latent").audios
    varied = pipe.vary((RATE, chords(1)), generator=seeded(0)).audios[0]
    return np.concatenate([from_text.numpy().ravel(), fingerprint(varied).ravel() / 100])


def training_flags(stored, output, steps):
    return [
        f"--train_data_dir={stored / 'data'}",
        f"--pretrained_model_name_or_path={stored / 'pipeline'}",
        f"--output_dir={output}",
        f"--max_train_steps={steps}",
        "--mixed_precision=no",
    ]


def _store(folder, work):
    """Write one tiny example of each stored format, and return what a reader must find there."""
    from melody_hf.data import PreparedDataset, prepare
    from melody_hf.evaluation.listening.pairs import find_pairs
    from melody_hf.evaluation.listening.report import report
    from melody_hf.evaluation.listening.votes import QUESTIONS, Vote, VoteFile
    from melody_hf.evaluation.results import table

    run, main = resolve("melody_hf.training.run:main"), resolve("melody_hf.cli:main")
    for system, hertz in (("a", 300), ("b", 500)):
        (folder / system).mkdir()
        for number in range(4):
            wave = 0.2 * np.sin(2 * np.pi * (hertz + 40 * number) * np.arange(8800) / 8000)
            soundfile.write(folder / system / f"{number}.flac", wave, 8000)
    rows = [
        "0,A waltz,piano,90,3/4,0.25",
        "1,A jig,folk,110,6/8,0",
        "2,Hum,drone,0,,",
        "3,Café,,,,",
    ]
    sheet = "\n".join(["file_name,caption,tags,bpm,beats_per_bar,first_beat", *rows])
    (folder / "a" / "metadata.csv").write_text(sheet + "\n", encoding="utf-8")
    prepare(folder / "a", folder / "data")

    torch.manual_seed(0)
    pipe = MeLoDyPipeline.from_preset("tiny")
    for model in (pipe.dpd, pipe.lm, pipe.vae):
        for parameter in model.parameters():
            parameter.data += 0.05 * torch.randn_like(parameter)
    pipe.to(torch.float16).save_pretrained(folder / "pipeline")

    run(stage_class("lora"), [*training_flags(folder, work / "lora", 4), "--rank=2"])
    (folder / "lora").mkdir()
    shutil.copy(work / "lora" / "pytorch_lora_weights.safetensors", folder / "lora")
    run(stage_class("lm"), [*training_flags(folder, work / "lm", 4), "--checkpointing_steps=2"])
    shutil.copytree(work / "lm" / "checkpoint-2", folder / "run" / "checkpoint-2")

    pairs = find_pairs(folder / "a", folder / "b")
    votes = VoteFile(folder / "votes.jsonl", pairs)
    for pair, winner in zip(pairs, ("A", "A", "tie", "B"), strict=True):
        votes.add(Vote("test", pair.name, pair.digest, "A", dict.fromkeys(QUESTIONS, winner)))

    flags = ["--model", folder / "pipeline", "--audio", folder / "a", "--reference", folder / "b"]
    flags += ["--embedder", small_embedder(work / "ast"), "-o", work / "evaluation"]
    assert main(["evaluate", *map(str, flags)]) == 0
    results = Path(shutil.copy(work / "evaluation" / "results.json", folder))

    pipe, data = (
        MeLoDyPipeline.from_pretrained(folder / "pipeline"),
        PreparedDataset(folder / "data"),
    )
    arrays = {"pipeline": play_stored(pipe)}
    pipe.load_lora_weights(folder / "lora")
    arrays["lora"] = play_stored(pipe)
    arrays["resumed"] = MeLoDyPipeline.from_pretrained(work / "lm").lm.head.weight.detach().numpy()
    np.savez_compressed(folder / "expected.npz", **arrays)
    return {
        "data": describe_data(data),
        "table": table(json.loads(results.read_text())),
        "report": report(votes.votes, "a", "b"),
    }


def describe_data(data):
    clips = []
    for clip in range(len(data)):
        beat, audio = data.beat(clip), data.audio(clip)
        timing = beat and [beat.bpm, beat.beats_per_bar, beat.first_beat]
        clips.append([data.recording(clip), data.texts(clip), timing, audio[::2000].tolist()])
    held_out = data.indices("validation").tolist()
    return {"fingerprint": data.fingerprint, "validation": held_out, "clips": clips}


def record(folder):
    folder.mkdir(parents=True)
    with tempfile.TemporaryDirectory() as work:
        expected = _store(folder, Path(work))
    (folder / "data" / ".lock").unlink(missing_ok=True)
    lines = [f" {json.dumps(key)}: {json.dumps(value)}" for key, value in expected.items()]
    (folder / "expected.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def weight_digests(folder):
    import hashlib

    files = sorted(folder.glob("*/*.safetensors"))
    return {path.parent.name: hashlib.sha256(path.read_bytes()).hexdigest() for path in files}


if __name__ == "__main__":
    os.environ["GRADIO_ANALYTICS_ENABLED"] = "False"
    record(Path(sys.argv[1]))
