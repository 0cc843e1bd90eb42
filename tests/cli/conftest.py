import json
from pathlib import Path

import pytest

from melody_hf import MeLoDyPipeline
from melody_hf.cli import main


@pytest.fixture(scope="session")
def saved(planned, tmp_path_factory):
    folder = tmp_path_factory.mktemp("private") / "model"
    planned.save_pretrained(folder)
    return folder, MeLoDyPipeline.from_pretrained(folder)


@pytest.fixture
def run(saved, tmp_path, monkeypatch, capsys):
    """Returns the exit code, and what it printed. The model is loaded only once."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("melody_hf.cli.loading.load_pipeline", lambda *_: saved[1])

    def command(*arguments):
        model = [f"--model={saved[0]}"] * (arguments[0] != "info")
        return main([*arguments, *model]), *capsys.readouterr()

    return command


@pytest.fixture
def refusal(run, monkeypatch):
    """The message of a command that must fail before it loads a model, and change nothing."""

    def contents():
        return {path: path.read_bytes() for path in Path().rglob("[!.]*") if path.is_file()}

    def command(*arguments):
        before = contents()
        with monkeypatch.context() as patch:
            patch.setattr(
                "melody_hf.cli.loading.load_pipeline", lambda *_: pytest.fail("It began.")
            )
            code, _, message = run(*arguments)
        assert (code, contents()) == (1, before)
        return message

    return command


@pytest.fixture
def recipe_in(run):
    return lambda name: json.loads(run("info", name, "--json")[1])
