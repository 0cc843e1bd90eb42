"""Single notes from a General MIDI soundfont, through FluidSynth."""

import contextlib
import ctypes
import io
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from types import ModuleType

import numpy as np

from melody_hf.corpus.style import SYNTHESIZED
from melody_hf.files import PathLike

DEFAULT_SOUNDFONTS = (
    Path("/usr/share/sounds/sf2/FluidR3_GM.sf2"),
    Path("/usr/share/sounds/sf3/MuseScore_General_Lite.sf3"),
)
REMEDY = (
    "Run: apt-get install libfluidsynth3 fluid-soundfont-gm musescore-general-soundfont-small. "
    f"The styles that --styles {SYNTHESIZED} selects need none of these."
)
FLUID_BLOCK = 64  # FluidSynth works in blocks; a part of one left over would delay the next note


def find_soundfonts(paths: Sequence[PathLike] | None = None) -> tuple[Path, ...]:
    """The given ones, or else those installed. It fails if FluidSynth cannot play them."""
    fonts = tuple(map(Path, paths) if paths else filter(Path.is_file, DEFAULT_SOUNDFONTS))
    if not fonts:
        raise FileNotFoundError(f"No soundfont is installed, and --soundfont names none. {REMEDY}")
    for font in fonts:
        if not font.is_file():
            raise FileNotFoundError(f"There is no soundfont at {font}. Name an .sf2 or .sf3 file.")
        with font.open("rb") as file:
            if file.read(12)[8:] != b"sfbk":
                raise ValueError(f"{font} is not a soundfont. Name an .sf2 or .sf3 file.")
    _fluidsynth()
    return fonts


def _fluidsynth() -> ModuleType:
    try:
        # It prints its library's path when CI is set.
        with contextlib.redirect_stdout(io.StringIO()):
            import fluidsynth
    except ImportError as error:
        raise OSError(
            f"FluidSynth is missing (the library, or pyfluidsynth of the train extra). {REMEDY}"
        ) from error
    return fluidsynth


class SoundfontPlayer:
    def __init__(self, font: Path, rate: int) -> None:
        fluidsynth = _fluidsynth()
        settings = {
            "synth.reverb.active": 0,
            "synth.chorus.active": 0,
            "synth.polyphony": 16,
            "synth.lock-memory": 0,
        }
        self.font = font
        self.synth = fluidsynth.Synth(gain=1.0, samplerate=rate, channels=16, **settings)
        self.font_id = self.synth.sfload(str(font))
        if self.font_id < 0:
            raise ValueError(
                f"FluidSynth cannot load {font}. Reinstall it, or name another with --soundfont."
            )
        # pyfluidsynth wraps only the 16-bit writer, whose dither would make a note depend on those
        # before it.
        pointer, integer = ctypes.c_void_p, ctypes.c_int
        channel = [("out", pointer, 1), ("at", integer, 1), ("step", integer, 1)]
        arguments = [("synth", pointer, 1), ("length", integer, 1), *channel, *channel]
        self.write_float = fluidsynth.cfunc("fluid_synth_write_float", ctypes.c_int, *arguments)

    def note(self, bank: int, program: int, pitch: int, velocity: int, samples: int) -> np.ndarray:
        """A note held for the whole of `samples`.

        A variation that the font lacks falls back on the plain sound.
        """
        presets = [(bank, program), (128, 0) if bank == 128 else (0, program)]
        preset = next((p for p in presets if self.synth.sfpreset_name(self.font_id, *p)), None)
        if preset is None:
            raise ValueError(
                f"{self.font} has no program {program} in bank {bank}. Name a General MIDI "
                "soundfont."
            )
        self.synth.program_select(0, self.font_id, *preset)
        # A voice's gain ramps from that of its last note. Striking twice makes the result
        # independent of history.
        for length in (2 * FLUID_BLOCK, samples):
            self.synth.noteon(0, pitch, velocity)
            audio = self._read(length)
            self.synth.all_sounds_off(0)
            self._read(2 * FLUID_BLOCK)
        return audio

    def _read(self, samples: int) -> np.ndarray:
        left, right = np.zeros((2, samples + -samples % FLUID_BLOCK), np.float32)
        self.write_float(
            self.synth.synth, len(left), left.ctypes.data, 0, 1, right.ctypes.data, 0, 1
        )
        return left[:samples] + right[:samples]


@cache
def sampler(font: Path, rate: int) -> SoundfontPlayer:
    """Shared within the process, since a compressed soundfont takes seconds to load."""
    return SoundfontPlayer(font, rate)
