import numpy as np
import pytest
import soundfile


@pytest.fixture
def music(tmp_path):
    return tmp_path / "music"


@pytest.fixture
def record(music):
    """Write a tone into the `music` folder, and return its path."""

    def write(name, seconds=0.5, hertz=220, level=0.3, rate=24000, channels=1, kind=None, **tags):
        path = music / name
        path.parent.mkdir(parents=True, exist_ok=True)
        wave = level * np.sin(2 * np.pi * hertz * np.arange(round(seconds * rate)) / rate)
        with soundfile.SoundFile(path, "w", rate, channels, format=kind) as file:
            for key, text in tags.items():
                setattr(file, key, text)
            file.write(np.tile(wave[:, None], channels))
        return path

    return write
