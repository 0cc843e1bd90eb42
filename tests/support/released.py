"""What stored things mean, as JSON values that do not depend on a seed.

`record_release.py` notes these with a release's own code, and `tests/promises` compares today's.
"""

import argparse
import contextlib
import hashlib
import importlib
import io
import itertools
import runpy
import shlex
import sys
import tempfile
from dataclasses import replace
from pathlib import Path
from unittest import mock

import mido
import numpy as np
import torch

from melody_hf import Conditions, Plan
from melody_hf.cli import main
from melody_hf.music.tracks import TRACKS_SIZE

RATE = 24_000
STAGES = {
    "vae": "AutoencoderStage",
    "semantic": "SemanticStage",
    "mulan": "MuLanStage",
    "lm": "LanguageModelStage",
    "dpd": "DiffusionStage",
    "lora": "LoraStage",
}


def stage_class(name):
    return getattr(importlib.import_module(f"melody_hf.training.stages.{name}"), STAGES[name])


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


def _ripple(*shape):
    """Irregular numbers that come from no random generator."""
    return torch.arange(int(np.prod(shape))).double().square().sin().float().reshape(shape)


def digest(tensor):
    """Eight sums, to each of which every element adds."""
    values = tensor.detach().float().flatten()
    return (
        (_ripple(8, len(values)) @ values / len(values) ** 0.5).double().round(decimals=5).tolist()
    )


@torch.no_grad()
def describe_networks(pipe):
    """Each network's answer to fixed inputs. The sampler, which may change, has no part in it."""
    pipe.precision = "fp32"
    audio = torch.from_numpy(chords(1)) + 0.01 * _ripple(1, RATE)
    latents = pipe.vae.encode(audio[None]).latent_dist.mode()
    style = pipe.encode_prompt("harp")[0]
    streams = pipe.semantic_tokenizer.config.num_streams
    tokens = torch.arange(25)[None] * 7 % pipe.lm.config.vocab_size**streams
    tracks = _ripple(1, 25, TRACKS_SIZE).relu() if pipe.lm.config.plan_tracks else None
    prompt = pipe.mulan.quantize(style)
    conditions = Conditions(codes=prompt.codes, vectors=prompt.vectors, tracks=tracks)
    angles = torch.tensor([[0.7]])
    answers = {
        "vae": latents,
        "text": style,
        "mulan": pipe.mulan.embed_audio(audio),
        "semantic_tokenizer": pipe.semantic_tokenizer(audio),
        "lm": pipe.lm(tokens, conditions=conditions).logits,
        "dpd": pipe.dpd(_ripple(*latents.shape), angles, tokens, conditions=conditions).sample,
    }
    if pipe.components.get("planner"):
        words = torch.arange(12).reshape(1, 6, 2)
        answers["planner"] = pipe.planner(words, pipe.planner.embed_style(style))
        answers["widener"] = pipe.widener(audio)
    return {name: digest(answer) for name, answer in answers.items()}


def describe_plan(plan):
    """Its chords and tune are read from its MIDI, since their text may be spelt anew."""
    if plan is None:
        return None
    sections = [
        [each.name, each.bars, each.parts and {part: [*x] for part, x in each.parts.items()}]
        for each in plan.sections
    ]
    timed = replace(plan, bpm=plan.bpm or 120, time_signature=plan.time_signature or "4/4")
    with tempfile.TemporaryDirectory() as folder:
        midi = mido.MidiFile(timed.save(Path(folder, "plan.mid")))
    return {
        "header": [plan.bpm, plan.key, plan.time_signature, plan.ending, plan.first_beat],
        "sections": sections,
        "notes": list(filter(None, (_notes(track, midi.ticks_per_beat) for track in midi.tracks))),
    }


def describe_recipe(recipe):
    """`recipe` is what `melody-hf info --json` prints."""
    described = {name: recipe[name] for name in ("verb", "model", "seed", "prompts", "loras")}
    if not recipe["plan"]:
        return described | {"plan": None}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "plan.toml")
        path.write_text(recipe["plan"], encoding="utf-8")
        return described | {"plan": describe_plan(Plan.load(path))}


def _notes(track, ticks_per_beat):
    """Such as "0.4.7*16 2.7.11*8": the pitch classes that sound, and for how many sixteenths."""
    sixteenths, sounding, now = [], set(), 0
    for message in track:
        now += message.time
        count = round(4 * now / ticks_per_beat) - len(sixteenths)
        sixteenths += [".".join(map(str, sorted({note % 12 for note in sounding})))] * count
        if message.type == "note_on" and message.velocity:
            sounding.add(message.note)
        elif message.type in ("note_on", "note_off"):
            sounding.discard(message.note)
    runs = [f"{notes}*{len(list(run))}" for notes, run in itertools.groupby(sixteenths)]
    return " ".join(runs) if any(sixteenths) else ""


def describe_data(data):
    clips = []
    for clip in range(len(data)):
        beat, audio = data.beat(clip), data.audio(clip)
        timing = beat and [beat.bpm, beat.beats_per_bar, beat.first_beat]
        clips.append([data.recording(clip), data.texts(clip), timing, audio[::2000].tolist()])
    held_out = data.indices("validation").tolist()
    return {"fingerprint": data.fingerprint, "validation": held_out, "clips": clips}


def describe_plans_and_stereo(data):
    clips = []
    for clip in range(len(data)):
        stereo = data.stereo(clip)
        stereo = stereo and [stereo[0], stereo[1][:, ::2000].tolist()]
        clips.append([describe_plan(data.plan(clip)), stereo])
    return clips


def describe_corpus(data):
    clips = []
    for clip in range(len(data)):
        plan = describe_plan(data.plan(clip))
        clips.append([data.recording(clip), data.texts(clip), data.beat(clip).bpm, plan])
    return clips


def command(line):
    """What `melody-hf` prints. It must succeed."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        assert main(shlex.split(line)) == 0, line
    return printed.getvalue()


def training_flags(stored, output, steps):
    return [
        f"--train_data_dir={stored / 'data'}",
        f"--pretrained_model_name_or_path={stored / 'pipeline'}",
        f"--output_dir={output}",
        f"--max_train_steps={steps}",
        "--mixed_precision=no",
    ]


def weight_digests(folder):
    files = sorted(folder.glob("*/*.safetensors"))
    return {path.parent.name: hashlib.sha256(path.read_bytes()).hexdigest() for path in files}


def parser_of(script=None):
    """The parser of a script, or else of `melody-hf`, caught when it is about to parse."""
    caught = mock.patch.object(
        argparse.ArgumentParser, "parse_known_args", autospec=True, side_effect=SystemExit
    )
    beside = [str(script.parent)] if script else []  # as when Python runs it
    with caught as parse, mock.patch("sys.path", beside + sys.path):
        try:
            runpy.run_path(str(script), run_name="__main__") if script else main([])
        except SystemExit:
            return parse.call_args.args[0]
    raise AssertionError(f"{script} parses no flags")


def flags(root):
    """Those of each command, and of each training script in the checkout `root`."""
    (commands,) = (each.choices for each in parser_of()._actions if isinstance(each.choices, dict))
    scripts = [*root.glob("examples/train_*.py"), root / "examples/ablate_architectures.py"]
    parsers = commands | {script.name: parser_of(script) for script in sorted(scripts)}
    return {name: " ".join(parser._option_string_actions) for name, parser in parsers.items()}
