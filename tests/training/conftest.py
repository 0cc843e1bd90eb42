import contextlib
import json
from unittest import mock

import pytest
import torch
from accelerate.state import AcceleratorState
from safetensors.torch import load_file

from melody_hf import AudioAutoencoderKL, MeLoDyPipeline, SemanticTokenizer
from melody_hf.corpus import write_corpus
from melody_hf.data import prepare
from melody_hf.models.semantic import SemanticTokenizerConfig
from melody_hf.training import loop
from melody_hf.training.arguments import build_parser
from melody_hf.training.monitor import Monitor
from melody_hf.training.run import train
from melody_hf.training.stages.dpd import DiffusionStage
from melody_hf.training.stages.lm import LanguageModelStage
from melody_hf.training.stages.lora import LoraStage
from melody_hf.training.stages.mulan import MuLanStage
from melody_hf.training.stages.semantic import SemanticStage
from melody_hf.training.stages.vae import AutoencoderStage

# name: the stage, the pipeline that it starts from, its flags, and the loss that must fall
CASES = {
    "vae": (AutoencoderStage, "spectral", ["--augment=0.5"], "magnitude"),
    "vae-gan": (
        AutoencoderStage,
        "waveform",
        ["--discriminator_width=1", "--example_seconds=0.1", "--train_batch_size=2"],
        "stft",
    ),
    "semantic": (SemanticStage, "spectral", [], "descriptors"),
    "wav2vec2": (
        SemanticStage,
        "waveform",
        ["--example_seconds=0.8", "--learning_rate=1e-3"],
        "contrastive",
    ),
    "mulan": (MuLanStage, "spectral", ["--paraphrase=0.5"], "contrastive"),
    "lm": (LanguageModelStage, "spectral", ["--optimizer=muon"], "tokens"),
    "dpd": (DiffusionStage, "spectral", ["--ema_decay=0.5", "--whole_every=2"], "velocity"),
    "lora": (LoraStage, "spectral", [], "loss"),
}


def pytest_generate_tests(metafunc):
    names_its_own = any("case" in mark.args[:1] for mark in metafunc.definition.iter_markers())
    if "case" in metafunc.fixturenames and not names_its_own:
        metafunc.parametrize("case", CASES)


class Workshop:
    """Runs stages in this process, on a dozen clips."""

    cases = CASES

    def __init__(self, root):
        self.root, self.music, self.data = root, root / "music", root / "data"
        write_corpus(self.music, 0.02, styles="synthesized", progress=False, stereo=0, excerpt=6)
        prepare(self.music, self.data)
        torch.manual_seed(0)
        pipe = MeLoDyPipeline.from_preset("tiny")
        pipe.save_pretrained(root / "spectral")
        narrow = {"stack_kernels": [3], "dilations": [1], "widths": [4] * 4}
        conformer = {
            "hidden_size": 32,
            "num_hidden_layers": 1,
            "num_attention_heads": 2,
            "intermediate_size": 32,
        }
        config = SemanticTokenizerConfig(
            conformer=conformer | {"conv_dim": [8] * 6 + [32, 256]}, num_clusters=32
        )
        vae = AudioAutoencoderKL(encoder_options=narrow, decoder_options=narrow)
        pipe.register_modules(vae=vae, semantic_tokenizer=SemanticTokenizer(config))
        pipe.save_pretrained(root / "waveform")

    def flags(self, case, output, steps):
        _, start, own, _ = CASES[case]
        paths = {
            "train_data_dir": self.data,
            "cache_dir": self.root / "cache",
            "output_dir": output,
        }
        paths |= {
            "pretrained_model_name_or_path": self.root / start,
            "max_train_steps": steps,
            "mixed_precision": "no",
        }
        return [*(f"--{name}={value}" for name, value in paths.items()), *own]

    def train(self, case, output, steps, *flags, stage=None, samples=False):
        stage = stage or CASES[case][0]
        self.run(stage, *self.flags(case, output, steps), *flags, samples=samples)
        return output

    @staticmethod
    def run(stage, *flags, samples=False):
        """A short run would spend much of its time on samples, and on probing the loss."""
        AcceleratorState._reset_state(reset_partial_state=True)
        muted = contextlib.nullcontext() if samples else mock.patch.object(Monitor, "samples")
        with muted, mock.patch.object(loop, "PROBE_EXAMPLES", 8):
            train(stage, build_parser(stage).parse_args([str(flag) for flag in flags]))

    @staticmethod
    def losses(output, split="train"):
        lines = [
            json.loads(line)
            for path in output.glob("logs/*/losses.jsonl")
            for line in path.read_text().splitlines()
        ]
        return [line for line in lines if line["split"] == split]

    @staticmethod
    def checkpoint(output, step):
        return load_file(output / f"checkpoint-{step}" / "tensors.safetensors")

    @staticmethod
    def result(output):
        files = [
            path
            for path in output.rglob("*.safetensors")
            if not path.relative_to(output).parts[0].startswith(("checkpoint", "previous"))
        ]
        return {
            f"{path.relative_to(output)}/{k}": v
            for path in files
            for k, v in load_file(path).items()
        }


@pytest.fixture(autouse=True)
def fresh_accelerate():
    """accelerate keeps one precision for the whole process."""
    yield
    AcceleratorState._reset_state(reset_partial_state=True)


@pytest.fixture(scope="session")
def workshop(tmp_path_factory):
    return Workshop(tmp_path_factory.mktemp("workshop"))


@pytest.fixture(scope="session")
def planned_data(tmp_path_factory):
    """A whole piece or two, prepared with their plans."""
    root = tmp_path_factory.mktemp("pieces")
    write_corpus(root / "music", 0.01, styles="synthesized", progress=False)
    prepare(root / "music", root / "data")
    return root / "data"


@pytest.fixture(scope="session")
def workshop_class():
    """For its static methods, without the cost of its data."""
    return Workshop
