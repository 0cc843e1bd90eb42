"""Against a stand-in on loopback that answers the routes which huggingface_hub calls."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from accelerate.state import AcceleratorState
from huggingface_hub import ModelCard, SpaceCard, constants, snapshot_download
from stand_in_hub import TOKEN

from melody_hf import MeLoDyPipeline
from melody_hf.cli import main
from melody_hf.storage import hub as publishing
from melody_hf.storage import loading
from melody_hf.storage.lora import TARGETS, add_adapter
from melody_hf.training import run
from melody_hf.training.stages.dpd import DiffusionStage


def tiny(seed):
    """Shaken, since output layers start at zero, and the sound would depend on nothing but the
    seed.
    """
    torch.manual_seed(seed)
    pipe = MeLoDyPipeline.from_preset("tiny")
    for parameter in (*pipe.dpd.parameters(), *pipe.vae.parameters()):
        parameter.data += 0.1 * torch.randn_like(parameter)
    return pipe


def play(pipe):
    return pipe("harp", 1, generator=torch.Generator().manual_seed(0)).audios


@pytest.fixture(scope="module")
def pipe():
    return tiny(0)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """A pipeline's folder, its LoRA's folder, and what the two play together."""
    folder, adapted = tmp_path_factory.mktemp("stored"), tiny(0)
    adapted.save_pretrained(folder / "base")
    adapted.name = "me/base"
    add_adapter(adapted.lm, "default", 2, 200, TARGETS["lm"])
    for name, parameter in adapted.lm.named_parameters():
        if "lora_B" in name:
            torch.nn.init.normal_(parameter)
    adapted.save_lora_weights(folder / "lora")
    return folder / "base", folder / "lora", play(adapted)


def test_pushed_loaded_and_offline_audio_are_identical(hub, pipe, tmp_path, monkeypatch):
    assert pipe.push_to_hub("tunes") == f"{hub.url}/me/tunes"
    card = ModelCard(hub.files("me/tunes")["README.md"].decode())
    assert card.data.pipeline_tag == "text-to-audio"
    assert 'from_pretrained("me/tunes")' in card.text

    online = MeLoDyPipeline.from_pretrained("me/tunes", cache_dir=tmp_path / "cache")
    assert online.folder.is_relative_to(tmp_path / "cache")
    hub.shutdown()
    hub.server_close()
    unreachable = MeLoDyPipeline.from_pretrained("me/tunes", cache_dir=tmp_path / "cache")
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    offline = MeLoDyPipeline.from_pretrained("me/tunes", cache_dir=tmp_path / "cache")
    for loaded in (online, unreachable, offline):
        assert np.array_equal(play(loaded), play(pipe))
    with pytest.raises(OSError, match="the Hub did not give it"):
        MeLoDyPipeline.from_pretrained("me/tunes")


def test_training_pushes_its_pipeline_without_its_working_files(hub, stored, tune, tmp_path):
    (tmp_path / "music").mkdir()
    soundfile.write(tmp_path / "music" / "harp.wav", tune(4)[0], 24_000)
    flags = {
        "train_data_dir": tmp_path / "music",
        "output_dir": tmp_path / "tuned",
        "max_train_steps": 2,
    }
    flags |= {"pretrained_model_name_or_path": stored[0], "mixed_precision": "no"}
    run.main(
        DiffusionStage, ["--push_to_hub", *(f"--{name}={value}" for name, value in flags.items())]
    )
    AcceleratorState._reset_state(reset_partial_state=True)
    assert not [
        name for name in hub.files("me/tuned") if name.startswith(("checkpoint", "cache", "logs"))
    ]
    pushed, saved, first = (
        play(MeLoDyPipeline.from_pretrained(m)) for m in ("me/tuned", tmp_path / "tuned", stored[0])
    )
    assert np.array_equal(pushed, saved) and not np.array_equal(pushed, first)


def test_a_revision_outlives_a_push_that_replaces_its_files(hub, pipe, tmp_path):
    pipe.push_to_hub("me/tunes")
    first, other = hub.head("me/tunes"), tiny(1)
    other.save_pretrained(
        tmp_path / "sharded", max_shard_size="20KB", push_to_hub=True, repo_id="me/tunes"
    )
    assert "text_encoder/model.safetensors" not in hub.files("me/tunes")
    assert np.array_equal(
        play(MeLoDyPipeline.from_pretrained("me/tunes", revision=first)), play(pipe)
    )
    assert np.array_equal(play(MeLoDyPipeline.from_pretrained("me/tunes")), play(other))


def test_a_cached_text_encoder_needs_no_hub(hub, stored, tmp_path):
    parts = [
        path for part in ("text_encoder", "tokenizer") for path in (stored[0] / part).iterdir()
    ]
    hub.created["me/encoder"] = {}
    hub.commit("me/encoder", {path.name: path.read_bytes() for path in parts})
    snapshot_download("me/encoder", cache_dir=tmp_path)
    del hub.created["me/encoder"]  # any request now fails
    assert (
        loading.load_text_encoder("me/encoder", cache_dir=tmp_path)[
            "text_encoder"
        ].config.hidden_size
        == 16
    )


def test_tokens_are_honoured(hub, pipe, monkeypatch):
    monkeypatch.setenv("HF_TOKEN", "hf_wrong")
    with pytest.raises(OSError, match="hf auth login"):
        pipe.push_to_hub("me/secret")
    pipe.push_to_hub("me/secret", private=True, token=TOKEN)
    with pytest.raises(OSError, match="token="):
        MeLoDyPipeline.from_pretrained("me/secret")
    assert MeLoDyPipeline.from_pretrained("me/secret", token=TOKEN).name == "me/secret"


def test_a_training_folder_gives_up_only_the_pipeline(hub, pipe, tmp_path):
    for name in (
        "lm/notes.txt",
        "cache/clips.json",
        "logs/notes.txt",
        "checkpoint-9/model.safetensors",
        "diary.md",
    ):
        (tmp_path / "run" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "run" / name).write_text("private")
    pipe.save_pretrained(tmp_path / "run", push_to_hub=True)
    assert "lm/notes.txt" not in hub.files("me/run")
    assert {path.split("/")[0] for path in hub.files("me/run")} == {
        *(name for name, part in pipe.components.items() if part is not None),
        "model_index.json",
        "config.json",
        "README.md",
    }


def test_the_hub_can_count_downloads_and_the_card_says_how_to_install(hub, pipe):
    pipe.push_to_hub("me/tunes")
    assert "```sh\npip install .\n```" in hub.files("me/tunes")["README.md"].decode()
    assert json.loads(hub.files("me/tunes")["config.json"])
    MeLoDyPipeline.from_pretrained("me/tunes")
    assert "config.json" in hub.downloaded


def test_a_card_edited_on_the_hub_stays(hub, pipe):
    pipe.push_to_hub("me/tunes")
    edited = hub.files("me/tunes")["README.md"].replace(b"license: unknown", b"license: mit")
    for card, stays in ((edited, True), (b"---\nlicense: mit\n---\n", False)):
        hub.commit("me/tunes", hub.files("me/tunes") | {"README.md": card})
        pipe.push_to_hub("me/tunes")
        assert (hub.files("me/tunes")["README.md"] == card) == stays


def test_the_shipped_checkpoint_carries_its_own_card(hub, stored, tmp_path, monkeypatch):
    for module in (loading, publishing):
        monkeypatch.setattr(module, "SHIPPED", tmp_path / "shipped")
    (shutil.copytree(stored[0], tmp_path / "shipped" / "melody-base") / "README.md").write_text(
        "# Written for it\n"
    )
    assert main(["push", "me/by-command"]) == 0
    MeLoDyPipeline.from_pretrained("melody-base").push_to_hub("me/by-method")
    for repo in ("me/by-command", "me/by-method"):
        assert hub.files(repo)["README.md"].startswith(b"# Written for it\n")


def test_a_newer_format_is_refused_before_its_weights_are_downloaded(hub, pipe):
    pipe.push_to_hub("me/tunes")
    files = hub.files("me/tunes")
    index = json.loads(files["model_index.json"]) | {"format_version": 99}
    hub.commit("me/tunes", files | {"model_index.json": json.dumps(index).encode()})
    with pytest.raises(ValueError, match="me/tunes has format version 99"):
        MeLoDyPipeline.from_pretrained("me/tunes")
    assert set(hub.downloaded) == {"model_index.json"}


def test_a_pushed_lora_loads_by_id(hub, stored, tmp_path):
    base, lora, expected = stored
    (shutil.copytree(lora, tmp_path / "run") / "diary.md").write_text("private")
    assert main(["push", "me/style", "--lora", str(tmp_path / "run")]) == 0
    assert set(hub.files("me/style")) == {"pytorch_lora_weights.safetensors", "README.md"}
    card = ModelCard(hub.files("me/style")["README.md"].decode())
    assert card.data.base_model == "me/base"
    assert "| `lm` | 2 |" in card.text
    loaded = MeLoDyPipeline.from_pretrained(base)
    assert not np.array_equal(play(loaded), expected)
    loaded.load_lora_weights("me/style")
    assert np.array_equal(play(loaded), expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["me/a b"], "cannot name a Hub repository"),
        (["me/x", "--model", "absent"], "no checkpoint at absent"),
        (["me/x", "--lora", "absent"], "no LoRA at absent"),
        (["me/x", "--model", "a", "--lora", "b"], "one at a time"),
        (["me/x", "--hardware", "cpu-basic"], "Add --space"),
    ],
)
def test_a_bad_push_makes_no_repository(hub, capsys, arguments, message):
    assert main(["push", *arguments]) == 1
    assert message in capsys.readouterr().err
    assert not hub.created


@pytest.mark.slow
def test_a_pushed_space_serves_its_model_and_cleans_up(hub, stored, tmp_path):
    from gradio_client import Client

    base, lora, expected = stored
    assert (
        main(
            [
                "push",
                "me/demo",
                "--space",
                "--model",
                str(base),
                "--lora",
                str(lora),
                "--hardware",
                "zero-a10g",
            ]
        )
        == 0
    )
    assert (
        hub.created["spaces/me/demo"].items() >= {"sdk": "gradio", "hardware": "zero-a10g"}.items()
    )
    for name, content in hub.files("spaces/me/demo").items():
        (tmp_path / "space" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "space" / name).write_bytes(content)
    needs = set(
        re.findall(r"^[\w-]+", (tmp_path / "space" / "requirements.txt").read_text(), re.MULTILINE)
    )
    assert needs >= {"torch", "diffusers", "gradio", "matplotlib", "peft"}
    assert not needs & {"melody-hf", "pytest", "datasets"}

    # With -S, an editable install of this package is out of reach: the Space must bring its own.
    libraries = os.pathsep.join(
        path for path in sys.path if Path(path).name in ("site-packages", "dist-packages")
    )
    variables = {
        "PYTHONPATH": libraries,
        "HF_HUB_OFFLINE": "1",
        "GRADIO_TEMP_DIR": str(tmp_path / "files"),
    }
    command = [
        sys.executable,
        "-S",
        "-u",
        SpaceCard.load(tmp_path / "space" / "README.md").data.app_file,
    ]
    options = {
        "cwd": tmp_path / "space",
        "env": os.environ | variables,
        "stdout": subprocess.PIPE,
        "text": True,
    }
    with subprocess.Popen(command, **options) as space:
        try:
            url = next(
                found[0]
                for line in space.stdout
                if (found := re.search(r"http://127\.0\.0\.1:\d+", line))
            )
            client = Client(url, download_files=tmp_path, analytics_enabled=False)
            audio, _, _ = client.predict("harp", 1, seed=0, api_name="/generate")
            client.close()
            assert list((tmp_path / "files").rglob("*.wav"))
        finally:
            space.terminate()
    np.testing.assert_allclose(soundfile.read(audio)[0], expected[0, 0], atol=1e-3)
    assert not list((tmp_path / "files").rglob("*.*"))


def test_a_push_leaves_a_users_own_files_on_the_hub(hub, pipe):
    own = {"lm/notes.txt": b"mine", "config.json": b"mine too"}
    pipe.push_to_hub("me/tunes")
    hub.commit("me/tunes", hub.files("me/tunes") | own)
    pipe.push_to_hub("me/tunes")
    assert hub.files("me/tunes").items() >= own.items()


def test_a_free_account_is_pointed_to_zero_gpu(hub, stored, capsys):
    assert main(["push", "free/demo", "--space", "--model", str(stored[0])]) == 1
    assert "--hardware zero-a10g" in capsys.readouterr().err
