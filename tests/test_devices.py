"""Every verb, stage and command on a simulated accelerator.

`docs/reference.md` says what it proves.
"""

import json
import subprocess
import sys

import device_scenarios
import pytest

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("device")
    subprocess.run([sys.executable, device_scenarios.__file__, folder], check=True, timeout=2400)
    return json.loads((folder / "results.json").read_text())


@pytest.mark.parametrize("name", device_scenarios.SCENARIOS)
def test_it_runs_on_an_accelerator_and_mps_has_every_kernel(results, name):
    assert not results[name]["error"], results[name]["error"]
    assert not results[name]["lacking"]
