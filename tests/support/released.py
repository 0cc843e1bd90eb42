"""What a release promises: its interface, its stored formats and `melody-mini`'s sound.

    python tests/support/released.py FOLDER

records all three with the code that is installed. Run it once for each release, into a new folder
of `tests/promises/releases/`, and never change what an earlier release recorded.
"""

import argparse
import dataclasses
import importlib
import inspect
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

import melody_hf
from melody_hf import MeLoDyPipeline, Timeline

RATE = 24_000
STAGES = {
    "vae": "AutoencoderStage",
    "semantic": "SemanticStage",
    "mulan": "MuLanStage",
    "lm": "LanguageModelStage",
    "dpd": "DiffusionStage",
    "lora": "LoraStage",
}
# Besides `melody_hf.__all__`: what the docs and `examples/` import, and what those return.
IMPORTED = [
    "melody_hf.cli:main",
    "melody_hf.corpus:load_styles",
    "melody_hf.corpus:select_styles",
    "melody_hf.corpus:write_corpus",
    "melody_hf.data:PreparedDataset",
    "melody_hf.data:Report",
    "melody_hf.data:open_dataset",
    "melody_hf.data:prepare",
    "melody_hf.evaluation.architectures.run:main",
    "melody_hf.models.lm:SemanticLMConfig",
    "melody_hf.models.mulan:MuLanConfig",
    "melody_hf.models.semantic:SemanticTokenizerConfig",
    "melody_hf.training.run:main",
    "melody_hf.training.run:train",
    *(f"melody_hf.training.stages.{module}:{name}" for module, name in STAGES.items()),
]


def resolve(path):
    module, _, name = path.partition(":")
    return getattr(importlib.import_module(module), name)


def stage_class(name):
    return resolve(f"melody_hf.training.stages.{name}:{STAGES[name]}")


def describe_function(function):
    """Each parameter's name, kind and default."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def describe(thing):
    """A function's parameters, or those of each public method that we define for a class."""
    if not inspect.isclass(thing):
        return {"": describe_function(thing)}
    ours = [base for base in thing.__mro__ if base.__module__.startswith("melody_hf")]
    names = {name for base in ours for name in vars(base)}
    members = {}
    for name in sorted(names):
        if name.startswith("_") and name not in ("__init__", "__call__"):
            continue
        member = getattr(thing, name)
        members[name] = describe_function(member) if inspect.isroutine(member) else None
    if dataclasses.is_dataclass(thing):
        own = {name for base in ours for name in inspect.get_annotations(base)}
        members |= dict.fromkeys(sorted(own))
    return members


def describe_flags(parser):
    flags = {}
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            continue
        facts = {
            "default": None if action.default is None else str(action.default),
            "nargs": action.nargs,
            "required": action.required,
            "choices": list(action.choices or ()),
        }
        flags |= dict.fromkeys(action.option_strings or [action.dest], facts)
    return flags


def commands():
    """The parser of every command and training script."""
    root = resolve("melody_hf.cli:build_parser")()
    (choices,) = (a.choices for a in root._actions if isinstance(a, argparse._SubParsersAction))
    build = resolve("melody_hf.training.arguments:build_parser")
    return dict(choices) | {f"train_{name}.py": build(stage_class(name)) for name in STAGES}


def routes(pipe):
    from gradio_client import Client

    with resolve("melody_hf.demo.server:serving")(pipe) as page:
        client = Client(page.local_url, verbose=False, analytics_enabled=False)
        endpoints = client.view_api(return_format="dict")["named_endpoints"]
        client.close()
    return {
        name: {
            "parameters": [
                [p["parameter_name"], p["parameter_has_default"], p["parameter_default"]]
                for p in route["parameters"]
            ],
            "returns": [result["component"] for result in route["returns"]],
        }
        for name, route in endpoints.items()
    }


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


def _streamed(pipe):
    stream = pipe.stream("ambient", chunk_seconds=2, generator=seeded(9))
    first = next(stream)
    stream.steer("techno")
    return np.concatenate([first, next(stream)], -1)


def _made(verb, *arguments, seed, **options):
    return lambda pipe: getattr(pipe, verb)(*arguments, generator=seeded(seed), **options).audios[0]


# `extend` and `inpaint` have `top_p=1`, where it does not matter when the pull to the key is added.
SOUNDS = {
    "text, seed 0": _made("__call__", "jazz piano", 4, seed=0),
    "text, seed 1": _made("__call__", "jazz piano", 4, seed=1),
    "two windows": _made("__call__", "techno, 126 bpm", 11, seed=2),
    "blend": _made("__call__", {"cello": 2, "harp": 1}, 3, negative_prompt="drums", seed=3),
    "timeline": _made("__call__", Timeline({0: "harp", 2: "rock"}), 4, seed=4),
    "reference": _made("__call__", None, 3, reference_audio=(RATE, chords(4)), seed=5),
    "best of two": _made("__call__", "reggae", 2, num_waveforms_per_prompt=2, seed=5),
    "loop, fixed tempo": _made("__call__", "hip hop", 4, bpm=90, loop=True, seed=6),
    "loop, free tempo": _made("__call__", "funk", 3, loop=True, seed=6),
    "extend": _made("extend", (44_100, chords(4, 44_100, 2)), seconds=3, top_p=1, seed=7),
    "extend, with a prompt": _made("extend", (RATE, chords(4)), "flute", 2, top_p=1, seed=8),
    "inpaint": _made("inpaint", (RATE, chords(6)), [(2, 4)], top_p=1, seed=7),
    "vary": _made("vary", (RATE, chords(3)), seed=7),
    "cover": _made("vary", (16_000, chords(3, 16_000, 2)), "harp", 1, seed=8),
    "stream": _streamed,
}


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
    mini = MeLoDyPipeline.from_pretrained("melody-mini", dtype=torch.float32)
    mini.set_progress_bar_config(disable=True)
    sounds = {name: play(mini) for name, play in SOUNDS.items()}
    prints = {name: fingerprint(audio).astype(np.float16) for name, audio in sounds.items()}
    np.savez_compressed(folder / "sounds.npz", **prints)
    names = [f"melody_hf:{name}" for name in melody_hf.__all__] + IMPORTED
    expected |= {
        "shapes": {name: audio.shape for name, audio in sounds.items()},
        "weights": weight_digests(mini.folder),
        "names": {name: describe(resolve(name)) for name in names},
        "flags": {name: describe_flags(parser) for name, parser in commands().items()},
        "routes": routes(mini),
    }
    lines = [f" {json.dumps(key)}: {json.dumps(value)}" for key, value in expected.items()]
    (folder / "expected.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def weight_digests(folder):
    import hashlib

    files = sorted(folder.glob("*/*.safetensors"))
    return {path.parent.name: hashlib.sha256(path.read_bytes()).hexdigest() for path in files}


if __name__ == "__main__":
    os.environ["GRADIO_ANALYTICS_ENABLED"] = "False"
    record(Path(sys.argv[1]))
