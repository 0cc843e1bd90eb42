"""Runs every verb, stage and command on the simulated device: `python device_scenarios.py FOLDER`.

It writes each scenario's error, and the operations that MPS lacks, to `FOLDER/results.json`.
`tests/on_a_gpu.py` runs the same scenarios on a real device, which `SCENARIO_DEVICE` names.
"""

import gc
import json
import os
import re
import shlex
import sys
import tempfile
import time
import traceback
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import released
import simulated_device
import soundfile
import torch
import yaml
from accelerate.state import AcceleratorState
from stock_models import save_clap, save_codec
from tiny_models import (
    arranging_tiny,
    papers_shape,
    planned_tiny,
    random_twin,
    scored_tiny,
    shaken_tiny,
    small_embedder,
)

from melody_hf import MeLoDyPipeline, Plan, Section, Timeline
from melody_hf.audio.spectra import magnitudes, mel_filters
from melody_hf.cli import main
from melody_hf.cli.loading import load_pipeline
from melody_hf.models import capture
from melody_hf.music.score import Score, Staff
from melody_hf.training import run
from melody_hf.training.stages.arranger import ArrangerStage
from melody_hf.training.stages.distill import DistillationStage
from melody_hf.training.stages.dpd import with_student
from melody_hf.training.stages.planner import PlannerStage
from melody_hf.training.stages.polish import PolishingStage
from melody_hf.training.stages.widener import WidenerStage

DEVICE = os.environ.get("SCENARIO_DEVICE", simulated_device.NAME)
SMALL_LMS_DEVICE = "cuda" if DEVICE == "cuda" else "cpu"  # where we pick
ROOT = Path(__file__).parents[2]
STEPS = ["--train_data_dir=music", "--cache_dir=cache", "--max_train_steps=2"]
STEPS += ["--train_batch_size=2", "--example_seconds=0.5"]
ONE_GPU = yaml.safe_load((ROOT / "examples/accelerate/one_gpu.yaml").read_text())
NEWER_STAGES = {"planner": PlannerStage, "widener": WidenerStage, "distill": DistillationStage}
NEWER_STAGES |= {"polish": PolishingStage, "arranger": ArrangerStage}
GAN = ["--discriminator_width=1", "--example_seconds=0.1"]
STEREO = "--train_data_dir=stereo"
# The arguments of `stage`, for the code paths of the `paper`, `small` and `base` presets.
PAPERS = {name: [name, "paper", *GAN * (name == "vae")] for name in released.STAGES}
PLANNED = {name: [name, "planned", STEREO] for name in ("lm", "dpd", "planner", "widener")}
PLANNED["distill"] = ["distill", "planned", STEREO, "--heard=1"]
PLANNED["polish"] = ["polish", "distilled", STEREO, "--guidance=1.2"]
SCORED = {name: [name, "scored", STEREO] for name in ("lm", "dpd", "arranger")}
SCENARIOS = {}


def scenario(name, function, *arguments):
    SCENARIOS[name] = lambda: function(*arguments)


def mistakes_are_noticed():
    here, there = torch.ones(2), torch.ones(2, device="sim")
    mistakes = [
        lambda: here + there,
        lambda: there.double(),
        lambda: there.numpy(),
        lambda: torch.rand(2, device="sim", generator=torch.Generator()),
    ]
    for mistake in mistakes:
        try:
            mistake()
        except (RuntimeError, TypeError):
            continue
        raise AssertionError("a mistake went unnoticed")
    simulated_device.lacking_on_mps()
    assert not simulated_device.has_mps_kernel("_sparse_semi_structured_mm")


def readme():
    """Its Python, with the pipeline moved to the device, and its first command."""
    default_at_hand()
    text = (ROOT / "README.md").read_text(encoding="utf-8")
    code = re.search(r"```python\n(.*?)```", text, re.DOTALL)[1]
    code, moves = re.subn(r"(from_pretrained\(.*\))", r"\1.to(DEVICE)", code)
    assert moves == 1
    exec(code, {"DEVICE": DEVICE})
    assert main(shlex.split(re.search(r"melody-hf (generate .*)", text)[1])) == 0
    for name in re.findall(r'save\("(.*?wav)"', code):
        assert soundfile.read(name)[0].std() > 0.01


def default_at_hand():
    """Without `melody-base`'s weights or its text encoder, a folder here takes its name."""
    try:
        MeLoDyPipeline.from_pretrained("melody-base", local_files_only=True)
    except OSError as error:
        print(f"melody-base has random weights. {error}")
        random_twin("melody-base").save_pretrained("melody-base")
    return "melody-base"


def has_bf16():
    return DEVICE != "cuda" or torch.cuda.is_bf16_supported(including_emulation=False)


def distance(result, expected):
    return float(np.linalg.norm(result - expected) / np.linalg.norm(expected))


def agreement(model, precision="fp32"):
    """A batch's latents and band levels against the CPU's in fp32.

    Not single bins: recovering the phase of a random decoder's spectra magnifies any rounding.
    """

    def play():
        latents, audio = (
            pipe(["harp", "flute"], 1, generator=released.seeded(0), output_type=kind).audios
            for kind in ("latent", "pt")
        )
        powers = magnitudes(audio[:, 0], 1024, 256).square() @ mel_filters(1024, 32, 24_000)
        return latents, powers.sqrt().numpy()

    pipe = MeLoDyPipeline.from_pretrained(model, dtype=torch.float32)
    expected = play()
    pipe.to(DEVICE).precision = precision
    latents, spectra = map(distance, play(), expected)
    assert latents < (1e-4 if precision == "fp32" else 0.03), (latents, spectra)
    assert spectra < 0.1, (latents, spectra)


def verbs(model, device=DEVICE):
    """With no `device`, we pick it. Each verb runs, whichever of the others fail."""
    clip = (16_000, released.chords(3.5, 16_000, 2))
    pipe = load_pipeline(model, device=device)
    writers = [each for each in (pipe.planner, pipe.arranger) if each]
    assert all(each.device.type == (device or "cpu") for each in writers)
    assert pipe.lm.device.type == (device or SMALL_LMS_DEVICE)
    assert pipe.dpd.device.type == DEVICE

    def from_embeds():
        embeds, negative = pipe.encode_prompt("harp", "drums")
        return pipe(None, 1, prompt_embeds=embeds, negative_prompt_embeds=negative.cpu()).audios

    def from_noise():
        noise = torch.randn(pipe("harp", 1, output_type="latent").audios.shape)
        return pipe("harp", 1, latents=noise, output_type="pt").audios.numpy()

    def steered():
        stream = pipe.stream("harp", 1, sample_rate=24_000)
        stream.steer("flute")
        return next(stream)

    def offloaded():
        pipe.save_pretrained(tempfile.mkdtemp(dir="."))
        pipe.to("cpu").enable_model_cpu_offload(device=DEVICE)
        return pipe.extend(clip, "harp", 0.5).audios

    sampling = {"negative_prompt": "drums", "top_k": 5, "top_p": 0.9}
    calls = [
        lambda: pipe(["harp", {"a": 1, "b": 2}], 1, **sampling).audios,
        lambda: pipe(Timeline({0: "harp", 1: "flute"}), 2, reference_audio=clip).audios,
        from_embeds,
        from_noise,
        lambda: pipe("harp", 1, loop=True, num_waveforms_per_prompt=2).audios,
        lambda: pipe.extend(clip, seconds=0.5).audios,
        lambda: pipe.inpaint(clip, [(1, 1.5)], "harp").audios,
        lambda: pipe.vary(clip, callback_on_step_end=lambda *step: step[-1]).audios,
        lambda: pipe.vary(clip, "harp").audios,
        steered,
    ]
    if pipe.planner:
        calls += [
            lambda: pipe("harp", plan=pipe.plan("harp", 1), sample_rate=48_000, channels=2).audios,
            lambda: [sum(take.audios for take in pipe.layers("harp", 1, band=["flute"]).values())],
        ]
    if pipe.arranger:
        calls.append(lambda: pipe(like=pipe("harp", 2), redo="lead").audios)
    errors = []
    for call in [*calls, offloaded]:
        try:
            # Loops at different tempi differ in length, so a result may be a list.
            assert all(np.isfinite(row).all() and row.any() for row in call())
        except Exception as error:
            errors.append(error)
    if errors:
        raise ExceptionGroup("verbs that failed", errors)


def device_map():
    named = MeLoDyPipeline.from_pretrained("planned", device_map=DEVICE, dtype=torch.float32)
    picked = MeLoDyPipeline.from_pretrained("planned", device_map="balanced", dtype=torch.float32)
    assert [pipe.lm.device.type for pipe in (named, picked)] == [DEVICE, SMALL_LMS_DEVICE]
    assert [pipe.dpd.device.type for pipe in (named, picked)] == [DEVICE, DEVICE]
    takes = [
        pipe("harp", 1, generator=released.seeded(0), output_type="latent").audios
        for pipe in (named, picked)
    ]
    assert distance(*takes) < 1e-4


def cuda_graphs(model):
    """Sampling, against the plain path."""
    pipe = MeLoDyPipeline.from_pretrained(model, dtype=torch.float32).to(DEVICE)

    def play():  # the LM's passes over a score need no graph
        options = {"generator": released.seeded(0), "output_type": "latent", "lm_passes": 0}
        return pipe(["harp", "flute"], 1, **options).audios

    with mock.patch.dict(os.environ, {capture.SWITCH: "0"}):
        expected = play()
    with (
        mock.patch.dict(os.environ, {capture.SWITCH: "1"}),
        mock.patch.object(capture, "run_and_capture", wraps=capture.run_and_capture) as captures,
    ):
        assert distance(play(), expected) < 1e-4
    assert captures.called


def stage(name, model, *flags):
    """Two steps, with validation and samples; then a third after resuming."""
    output = Path(tempfile.mkdtemp(dir="."))
    start = f"--preset={model}" if model == "tiny" else f"--pretrained_model_name_or_path={model}"
    flags = [*STEPS, start, f"--output_dir={output}", *flags]
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "No samples")
        for more in ([], ["--max_train_steps=3", "--resume_from_checkpoint=latest"]):
            AcceleratorState._reset_state(reset_partial_state=True)
            run.main(NEWER_STAGES.get(name) or released.stage_class(name), flags + more)
            assert AcceleratorState().device.type == DEVICE
    assert (output / "checkpoint-3").is_dir()
    pipe = MeLoDyPipeline.from_pretrained(model if name == "lora" else output).to(DEVICE)
    if name == "lora":
        pipe.load_lora_weights(output)
    if name in ("lm", "dpd", "lora"):
        assert pipe("harp", 0.5).audios.any()
    return output


def stage_in(precision, name, model, *flags):
    """In half precision. That is for CUDA, so MPS is not asked."""

    def scaler(*args, **kwargs):  # from the usual start, a short run would skip every step
        return torch.amp.GradScaler(DEVICE, init_scale=8.0)

    with (
        mock.patch("accelerate.accelerator.get_grad_scaler", scaler),
        mock.patch.object(simulated_device, "like_cuda", True),
    ):
        output = stage(name, model, f"--mixed_precision={precision}", *flags)
    if precision == "fp16":  # a skipped step would halve it
        assert json.loads((output / "checkpoint-3/state.json").read_text())["scaler"]["scale"] == 8
    simulated_device.lacking_on_mps()


def command(*arguments):
    AcceleratorState._reset_state(reset_partial_state=True)
    assert main(list(arguments)) == 0


def public_parts():
    parts = [f"--vae={save_codec('dac-44khz', 'dac')}", f"--clap={save_clap('clap')}"]
    command("train", "stereo", "-o", "public", "--preset=tiny", "--minutes=0.01", *parts)
    agreement("public")
    verbs("public")


def demo():
    """What the page calls. Gradio's own threads do not have the device."""
    from melody_hf.demo.api import make_clip
    from melody_hf.demo.runner import PipelineRunner
    from melody_hf.demo.store import TakeStore

    pipe = load_pipeline("spectral")
    assert (pipe.dpd.device.type, pipe.lm.device.type) == (DEVICE, SMALL_LMS_DEVICE)
    runner, store = PipelineRunner(pipe), TakeStore(Path(tempfile.mkdtemp(dir=".")))
    given = {"prompt": "harp", "audio_duration": 1}
    path, _, _ = make_clip("generate", given, runner, store, progress=lambda share: None)
    assert soundfile.info(path).frames == 24_000


def ablation():
    from melody_hf.evaluation.architectures.run import main as ablate

    AcceleratorState._reset_state(reset_partial_state=True)
    ablate([*STEPS, "--pretrained_model_name_or_path=spectral", "--rows", "dpd", "unet-2d"])


if DEVICE == simulated_device.NAME:
    scenario("the simulation notices mistakes", mistakes_are_noticed)
scenario("README", readme)
for model in ("spectral", "paper", "planned", "scored"):
    scenario(f"agreement, {model}", agreement, model)
    scenario(f"verbs, {model}", verbs, model)
for model in ("spectral", "arranging"):
    scenario(f"verbs, {model}, on the device that we pick", verbs, model, None)
scenario("device_map", device_map)
scenario("CUDA graphs", cuda_graphs, "planned")
scenario("public parts", public_parts)
for name in released.STAGES:
    scenario(f"{name} stage", stage, name, "spectral", "--optimizer=muon")
    own = GAN * (name == "vae") + ["--no-plain_blocks"] * (name == "dpd")
    scenario(f"{name} stage, as published", stage, name, "paper", "--as_published", *own)
    scenario(f"{name} stage, one_gpu.yaml", stage_in, ONE_GPU["mixed_precision"], *PAPERS[name])
for name, start in PLANNED.items():
    scenario(f"{name} stage, as in small", stage, *start)
for name, start in SCORED.items():
    scenario(f"{name} stage, as in base", stage, *start)
scenario("vae stage, through phase recovery", stage, "vae", "tiny", "--waveform_mel=1", *GAN)
for verb, *rest in (["extend", "--seconds=1"], ["inpaint", "--region", "1", "2"], ["vary"]):
    scenario(f"melody-hf {verb}", command, verb, "music/0.wav", *rest, "--model=spectral")
scenario(
    "melody-hf train", command, "train", "music", "-o", "all", "--preset=tiny", "--minutes=0.01"
)
EVALUATE = ["--model=spectral", "--embedder=ast", "--reference=music", "--training-data=music"]
EVALUATE += ["--limit=4", "--clips-per-prompt=1", "--duration=1"]
scenario("melody-hf evaluate", command, "evaluate", *EVALUATE)
scenario("melody-hf demo", demo)
scenario("ablate_architectures.py", ablation)


def set_up(folder):
    """Go to `folder`, and fill it with music and tiny models."""
    os.chdir(folder)
    Path("music").mkdir()
    for number in range(4):
        soundfile.write(f"music/{number}.wav", released.chords(3, 8000 + 1000 * number)[0], 8000)
    Path("wide").mkdir()
    for number in range(3):
        soundfile.write(f"wide/{number}.wav", released.chords(3, 8000 + 1000 * number, 2).T, 8000)
        plan = Plan(80, "C", "4/4", [Section("verse", 1, "C", "E4 G4")])
        Score([Staff("flute", "lead", [(0, 3, 64, 90)])], plan).save(f"wide/{number}.mid")
    assert main(["prepare", "wide", "-o", "stereo", "--stereo"]) == 0
    small_embedder(Path("ast"))
    pipes = {
        "spectral": shaken_tiny(),
        "paper": papers_shape(shaken_tiny()),
        "planned": planned_tiny(),
        "scored": scored_tiny(),
        "arranging": arranging_tiny(),
        "distilled": planned_tiny(),
    }
    student = {"num_inference_steps": 1, "guidance_scale": 2.0}
    pipes["distilled"].register_modules(dpd=with_student(pipes["distilled"].dpd, student))
    for name, pipe in pipes.items():
        pipe.dpd.register_to_config(trained_with={"vae": None})  # so that the LM makes samples
        pipe.save_pretrained(name)
    mock.patch.multiple("melody_hf.training.loop", PROBE_EXAMPLES=4, VALIDATION_EXAMPLES=2).start()
    mock.patch("melody_hf.evaluation.intervals.BOOTSTRAP_ROUNDS", 20).start()
    if DEVICE == simulated_device.NAME:
        simulated_device.install()
        os.environ["ACCELERATE_TORCH_DEVICE"] = DEVICE
    gc.freeze()  # as conftest.py does


def run_all(folder, names):
    set_up(folder)
    results = {}
    for name in names or SCENARIOS:
        error, started = "", time.monotonic()
        try:
            SCENARIOS[name]()
        except (Exception, SystemExit):
            error = traceback.format_exc()
        results[name] = {"error": error, "lacking": simulated_device.lacking_on_mps()}
        print(f"{name}: {time.monotonic() - started:.1f} s")
    Path("results.json").write_text(json.dumps(results, indent=1))


if __name__ == "__main__":
    run_all(sys.argv[1], sys.argv[2:])
