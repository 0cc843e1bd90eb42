"""What users stored with a release opens whole."""

import json

import numpy as np
import pytest
import released
from accelerate.state import AcceleratorState

from melody_hf import MeLoDyPipeline
from melody_hf.cli import main
from melody_hf.data import PreparedDataset
from melody_hf.evaluation.results import table
from melody_hf.training import run

pytestmark = pytest.mark.filterwarnings("ignore:Untrained")


@pytest.fixture
def arrays(release):
    with np.load(release / "expected.npz") as file:
        yield file


def test_the_shipped_weights_are_unchanged(mini, expected):
    assert released.weight_digests(mini.folder) == expected["weights"]


def test_a_prepared_data_set_holds_the_same_clips(stored, expected):
    assert released.describe_data(PreparedDataset(stored / "data")) == expected["data"]


def test_a_training_checkpoint_resumes_to_the_same_weights(stored, arrays, capsys):
    flags = released.training_flags(stored, stored / "run", 4)
    AcceleratorState._reset_state(reset_partial_state=True)
    run.main(released.stage_class("lm"), [*flags, "--resume_from_checkpoint=latest"])
    AcceleratorState._reset_state(reset_partial_state=True)
    assert "Resuming from step 2." in capsys.readouterr().out
    weights = MeLoDyPipeline.from_pretrained(stored / "run").lm.head.weight.detach().numpy()
    assert np.abs(weights - arrays["resumed"]).mean() < 1e-4  # a step moves them by 5e-3


def test_an_evaluation_result_gives_the_same_table(stored, expected):
    assert table(json.loads((stored / "results.json").read_text())) == expected["table"]


def test_votes_give_the_same_report(stored, expected, capsys, monkeypatch):
    monkeypatch.chdir(stored)
    assert main(["listen", "a", "b", "--report"]) == 0
    assert capsys.readouterr().out.strip() == expected["report"]
