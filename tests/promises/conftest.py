import json
import shutil
from pathlib import Path

import pytest

RELEASES = sorted((Path(__file__).parent / "releases").iterdir())


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    return request.param


@pytest.fixture
def expected(release):
    return json.loads((release / "expected.json").read_text())


@pytest.fixture
def stored(release, tmp_path):
    """A copy of what the release wrote, which a test may change."""
    return shutil.copytree(release, tmp_path / "stored")
