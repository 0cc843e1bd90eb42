"""No test reads or writes the folders of whoever runs it."""

import tempfile
from pathlib import Path

import datasets.config
from huggingface_hub import constants


def test_the_home_and_the_libraries_folders_are_temporary():
    home = Path.home()
    assert home.parent == Path(tempfile.gettempdir())
    assert home.name.startswith("melody-home-")
    for path in (constants.HF_HOME, constants.HF_TOKEN_PATH, datasets.config.HF_DATASETS_CACHE):
        assert Path(path).is_relative_to(home)
