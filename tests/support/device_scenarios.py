"""Runs every verb, stage and command on the simulated device: `python device_scenarios.py FOLDER`.

It writes each scenario's error, and the operations that MPS lacks, to `FOLDER/results.json`.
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
from tiny_models import papers_shape, planned_tiny, scored_tiny, shaken_tiny, small_embedder

from melody_hf import MeLoDyPipeline, Plan, Section, Timeline
from melody_hf.cli import main
from melody_hf.music.score import Score, Staff
from melody_hf.sampling.corrections.groove import groove_bias
from melody_hf.sampling.corrections.nearness import nearness
from melody_hf.training import run
from melody_hf.training.stages.distill import DistillationStage
from melody_hf.training.stages.dpd import with_student
from melody_hf.training.stages.planner import PlannerStage
from melody_hf.training.stages.polish import PolishingStage
from melody_hf.training.stages.widener import WidenerStage

ROOT = Path(__file__).parents[2]
STEPS = ["--train_data_dir=music", "--cache_dir=cache", "--max_train_steps=2"]
STEPS += ["--train_batch_size=2", "--example_seconds=0.5"]
ONE_GPU = yaml.safe_load((ROOT / "examples/accelerate/one_gpu.yaml").read_text())
NEWER_STAGES = {"planner": PlannerStage, "widener": WidenerStage, "distill": DistillationStage}
NEWER_STAGES["polish"] = PolishingStage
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
    text = (ROOT / "README.md").read_text(encoding="utf-8")
    code = re.search(r"```python\n(.*?)```", text, re.DOTALL)[1]
    code, moves = re.subn(r"(from_pretrained\(.*\))", r'\1.to("sim")', code)
    assert moves == 1
    exec(code, {})
    assert main(shlex.split(re.search(r"melody-hf (generate .*)", text)[1])) == 0
    for name in re.findall(r'save\("(.*?)"', code):
        assert soundfile.read(name)[0].std() > 0.01


def verbs(model):
    clip = (16_000, released.chords(3.5, 16_000, 2))
    pipe = MeLoDyPipeline.from_pretrained(model, dtype=torch.float32)
    expected = pipe("harp", 1, generator=released.seeded(0), output_type="latent").audios
    pipe.to("sim")
    latents = pipe("harp", 1, generator=released.seeded(0), output_type="latent").audios
    torch.testing.assert_close(latents, expected, atol=1e-3, rtol=0)
    embeds, negative = pipe.encode_prompt("harp", "drums")
    stream = pipe.stream("harp", 1, sample_rate=24_000)
    stream.steer("flute")
    results = [
        pipe(["harp", {"a": 1, "b": 2}], 1, negative_prompt="drums", top_k=5, top_p=0.9).audios,
        pipe(Timeline({0: "harp", 1: "flute"}), 2, reference_audio=clip).audios,
        pipe(None, 1, prompt_embeds=embeds, negative_prompt_embeds=negative.cpu()).audios,
        pipe("harp", 1, latents=torch.randn(latents.shape), output_type="pt").audios.numpy(),
        pipe("harp", 1, loop=True, num_waveforms_per_prompt=2).audios,
        pipe.extend(clip, seconds=0.5).audios,
        pipe.inpaint(clip, [(1, 1.5)], "harp").audios,
        pipe.vary(clip, callback_on_step_end=lambda *step: step[-1]).audios,
        pipe.vary(clip, "harp").audios,
        next(stream),
    ]
    # Loops at different tempi differ in length, so a result may be a list.
    assert all(np.isfinite(row).all() and row.any() for result in results for row in result)
    pipe.save_pretrained("from-device")
    pipe.to("cpu").enable_model_cpu_offload(device="sim")
    assert pipe.extend(clip, "harp", 0.5).audios.any()


def grooves():
    """They need a recording with a beat."""
    clip = (16_000, released.chords(6, 16_000))
    pipe = MeLoDyPipeline.from_pretrained("planned", dtype=torch.float32).to("sim")
    with mock.patch("melody_hf.sampling.bias.groove_bias", wraps=groove_bias) as biased:
        pipe.extend(clip, seconds=0.5)
        pipe(None, 1, reference_audio=clip)
    assert biased.call_count >= 2


def reprises():
    pipe = MeLoDyPipeline.from_pretrained("planned", dtype=torch.float32).to("sim")
    verse = Section("verse", 1, "Dm", "A4:4")
    with mock.patch("melody_hf.sampling.corrections.reprise.nearness", wraps=nearness) as biased:
        pipe("harp", plan=Plan(200, "D minor", "4/4", [verse] * 3, ending="none"))
    assert biased.called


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
            assert AcceleratorState().device.type == "sim"
    assert (output / "checkpoint-3").is_dir()
    pipe = MeLoDyPipeline.from_pretrained(model if name == "lora" else output).to("sim")
    if name == "lora":
        pipe.load_lora_weights(output)
    if name in ("lm", "dpd", "lora"):
        assert pipe("harp", 0.5).audios.any()
    return output


def stage_on_one_gpu(name, *flags):
    """With `one_gpu.yaml`'s precision and loss scaling. That is for CUDA, so MPS is not asked."""

    def scaler(*args, **kwargs):
        return torch.amp.GradScaler("sim", init_scale=8.0)

    with (
        mock.patch("accelerate.accelerator.get_grad_scaler", scaler),
        mock.patch.object(simulated_device, "like_cuda", True),
    ):
        output = stage(name, "paper", f"--mixed_precision={ONE_GPU['mixed_precision']}", *flags)
    assert json.loads((output / "checkpoint-3/state.json").read_text())["scaler"]["scale"] == 8
    simulated_device.lacking_on_mps()


def command(*arguments):
    AcceleratorState._reset_state(reset_partial_state=True)
    assert main(list(arguments)) == 0


def public_parts():
    parts = [f"--vae={save_codec('dac-44khz', 'dac')}", f"--clap={save_clap('clap')}"]
    command("train", "stereo", "-o", "public", "--preset=tiny", "--minutes=0.01", *parts)
    verbs("public")


def demo():
    """What the page calls. Gradio's own threads do not have the device."""
    from melody_hf.cli.loading import load_pipeline
    from melody_hf.demo.api import make_clip
    from melody_hf.demo.runner import PipelineRunner
    from melody_hf.demo.store import TakeStore

    pipe = load_pipeline("spectral")
    assert pipe.device.type == "sim"
    runner, store = PipelineRunner(pipe), TakeStore(Path(tempfile.mkdtemp(dir=".")))
    given = {"prompt": "harp", "audio_duration": 1}
    path, _, _ = make_clip("generate", given, runner, store, progress=lambda share: None)
    assert soundfile.info(path).frames == 24_000


def ablation():
    from melody_hf.evaluation.architectures.run import main as ablate

    AcceleratorState._reset_state(reset_partial_state=True)
    ablate([*STEPS, "--pretrained_model_name_or_path=spectral", "--rows", "dpd", "unet-2d"])


scenario("the simulation notices mistakes", mistakes_are_noticed)
scenario("README", readme)
GAN = ["--discriminator_width=1", "--example_seconds=0.1"]
for model in ("spectral", "paper", "planned", "scored"):
    scenario(f"verbs, {model}", verbs, model)
scenario("public parts", public_parts)
scenario("grooves", grooves)
scenario("reprises", reprises)
for name in released.STAGES:
    scenario(f"{name} stage", stage, name, "spectral", "--optimizer=muon")
    own = GAN * (name == "vae") + ["--no-plain_blocks"] * (name == "dpd")
    scenario(f"{name} stage, as published", stage, name, "paper", "--as_published", *own)
    scenario(f"{name} stage, one_gpu.yaml", stage_on_one_gpu, name, *GAN * (name == "vae"))
for name in ("lm", "dpd", *NEWER_STAGES):
    own = ["--train_data_dir=stereo"] + ["--heard=1"] * (name == "distill")
    own += ["--guidance=1.2"] * (name == "polish")
    start = "distilled" if name == "polish" else "planned"
    scenario(f"{name} stage, as in small", stage, name, start, *own)
for name in ("lm", "dpd"):
    scenario(f"{name} stage, as in base", stage, name, "scored", "--train_data_dir=stereo")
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


def run_all(folder, names):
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
        "distilled": planned_tiny(),
    }
    student = {"num_inference_steps": 1, "guidance_scale": 2.0}
    pipes["distilled"].register_modules(dpd=with_student(pipes["distilled"].dpd, student))
    for name, pipe in pipes.items():
        pipe.dpd.register_to_config(trained_with={"vae": None})  # so that the LM makes samples
        pipe.save_pretrained(name)
    mock.patch.multiple("melody_hf.training.loop", PROBE_EXAMPLES=4, VALIDATION_EXAMPLES=2).start()
    mock.patch("melody_hf.evaluation.intervals.BOOTSTRAP_ROUNDS", 20).start()
    simulated_device.install()
    os.environ["ACCELERATE_TORCH_DEVICE"] = simulated_device.NAME
    gc.freeze()  # as conftest.py does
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
