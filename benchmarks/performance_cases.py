"""The work that performance.py times: each case's inputs, its call, and its floor."""

import functools
import itertools
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import mido
import soundfile
import tomli_w
from harness import seeded
from performance_floors import RATE, SAMPLE_SECONDS, Floors, best_time, write_plainly

from melody_hf import MeLoDyPipeline

# No setting and no fast path was chosen with these prompts, or with these seconds of music.
PROMPT, COVER = "warm indie folk for a road trip", "slow dub with melodica"
STYLES = ("surf rock", "baroque strings", "dark synthwave", "latin jazz", "music box lullaby")
FIRST_SECOND = 60
CLIP_SECONDS = 4  # of each piece in a batch or a sheet
PIECE, RECORDING, HOUR = (10, 100), (24, 240), 3600  # seconds
EVERYWHERE = ("Python", "command", "HTTP")


class Work(NamedTuple):
    verb: str  # the pipeline's, or one of the interfaces': "save", "read", "copy", "sheet"
    arguments: dict[str, Any]  # by their names in Python
    floor: float
    suffix: str = ".wav"  # of the file that it ends in


class Inputs:
    """Each is made when it is first needed, outside the time that is measured."""

    def __init__(self, pipe: MeLoDyPipeline, music: Path, folder: Path) -> None:
        self.pipe, self.tracks, self.folder = pipe, sorted(music.rglob("*.ogg")), folder
        samples, _ = soundfile.read(self.recording(SAMPLE_SECONDS), dtype="float32")
        self.floors = Floors(pipe, PROMPT, samples, folder)

    def recording(self, seconds: int, suffix: str = ".wav") -> Path:
        """The tracks, one after another."""
        path = self.folder / f"recording-{seconds}{suffix}"
        if not path.exists() and suffix != ".wav":
            write_plainly(path, soundfile.read(self.recording(seconds), dtype="float32")[0])
        if not path.exists():
            with soundfile.SoundFile(path, "w", RATE, 2) as file:
                starts = itertools.chain([FIRST_SECOND * RATE], itertools.repeat(0))
                for track, start in zip(self.tracks, starts, strict=False):
                    samples, rate = soundfile.read(track, seconds * RATE - file.frames, start)
                    if rate != RATE:
                        raise SystemExit(f"{track} is not at {RATE} Hz.")
                    file.write(samples)
                    if file.frames == seconds * RATE:
                        return path
            raise SystemExit(f"--music has less than {FIRST_SECOND + seconds} s of Ogg files.")
        return path

    def take(self, seconds: int, suffix: str = ".wav") -> Path:
        """A piece of ours; or its score, as .mid; or its plan, as .toml."""
        path = self.folder / f"take-{seconds}{suffix}"
        if not path.exists():
            take = self.pipe(PROMPT, seconds, generator=seeded(0))
            take.save(path.with_suffix(".wav"))
            take.scores[0].save(path.with_suffix(".mid"))
            take.plans[0].save(path.with_suffix(".toml"))
        return path

    def sheet(self, rows: int, last_row: str = "") -> Path:
        lines = [f"{n}.mp3,{prompt},{CLIP_SECONDS}," for n, prompt in enumerate(prompts(rows))]
        path = self.folder / f"sheet-{rows}.csv"
        path.write_text("\n".join(["file,prompt,duration,hits", *lines, last_row]))
        return path

    def floor(self, new: float = 0, read: float = 0, kept: float = 0, heard: float = 0) -> float:
        """Of work that plays, reads, saves again and listens to so many seconds of WAV."""
        own = self.floors
        copying = read * own.reading(".wav") + (new + kept) * own.writing(".wav")
        return (new and new * own.playing) + heard * own.hearing + copying


def prompts(count: int) -> list[str]:
    return [f"{STYLES[n % len(STYLES)]} for scene {n}" for n in range(count)]


def piece(inputs: Inputs, seconds: int, verb: str = "generate", **options: Any) -> Work:
    arguments = {"prompt": PROMPT, "audio_duration": seconds, **options}
    return Work(verb, arguments, inputs.floor(new=seconds))


def batch(inputs: Inputs, count: int) -> Work:
    work = piece(inputs, CLIP_SECONDS, num_waveforms_per_prompt=count)
    return work._replace(floor=count * work.floor)


def reference(inputs: Inputs, seconds: int) -> Work:
    work = piece(inputs, seconds, reference_audio=inputs.recording(seconds))
    return work._replace(floor=inputs.floor(new=seconds, read=seconds))


def layers(inputs: Inputs, seconds: int) -> Work:
    work = piece(inputs, seconds, "layers", parts=["lead", "harmony", "bass", "drums"])
    return work._replace(floor=4 * work.floor)


def plan(inputs: Inputs, seconds: int) -> Work:
    arguments = {"prompt": PROMPT, "audio_duration": seconds}
    return Work("plan", arguments, seconds * inputs.floors.planning, ".toml")


def score(inputs: Inputs, seconds: int) -> Work:
    arguments = {"prompt": PROMPT, "score": inputs.take(seconds, ".mid")}
    return Work("generate", arguments, inputs.floor(new=seconds))


def revise(inputs: Inputs, seconds: int) -> Work:
    """Its last section, which is all of a short take."""
    sections = inputs.pipe.plan(like=inputs.take(seconds)).sections
    last, new = sections[-1], sections[-1].end - sections[-1].start
    number = [section.name for section in sections].count(last.name)
    arguments = {"like": inputs.take(seconds), "redo": [f"{last.name} {number}"]}
    return Work("generate", arguments, inputs.floor(new, read=seconds, kept=seconds - new))


def extend(inputs: Inputs, seconds: int) -> Work:
    arguments = {"audio": inputs.recording(seconds), "seconds": 4}
    return Work("extend", arguments, inputs.floor(new=4, read=seconds, kept=seconds))


def inpaint(inputs: Inputs, seconds: int) -> Work:
    arguments = {"audio": inputs.recording(seconds), "regions": [[seconds / 2, seconds / 2 + 4]]}
    return Work("inpaint", arguments, inputs.floor(new=4, read=seconds, kept=seconds - 4))


def replay(inputs: Inputs, seconds: int, verb: str, **options: Any) -> Work:
    arguments = {"audio": inputs.recording(seconds), **options}
    return Work(verb, arguments, inputs.floor(new=seconds, read=seconds, heard=seconds))


def fit(inputs: Inputs, seconds: int) -> Work:
    length = seconds * 3 // 4
    arguments = {"audio": inputs.recording(seconds), "seconds": length, "bridge": False}
    return Work("fit", arguments, inputs.floor(read=seconds, kept=length, heard=seconds))


def analyze(inputs: Inputs, seconds: int) -> Work:
    floor = inputs.floor(read=seconds, heard=seconds)
    return Work("analyze", {"audio": inputs.recording(seconds)}, floor, ".toml")


def sheet(inputs: Inputs, rows: int) -> Work:
    floor = rows * CLIP_SECONDS * (inputs.floors.playing + inputs.floors.writing(".mp3"))
    return Work("sheet", {"sheet": inputs.sheet(rows)}, floor, "")


def bad_sheet(inputs: Inputs, rows: int) -> Work:
    """Only planning finds the fault in its last row, so all are checked and none is played."""
    path = inputs.sheet(rows - 1, f"last.mp3,harp,{CLIP_SECONDS},{CLIP_SECONDS}")
    return Work("sheet", {"sheet": path, "refusal": f"line {rows + 1}: The hit"}, 0, "")


def save(inputs: Inputs, seconds: int, suffix: str) -> Work:
    floor = seconds * inputs.floors.writing(suffix)
    return Work("save", {"audio": inputs.recording(seconds)}, floor, suffix)


def read(inputs: Inputs, seconds: int, suffix: str) -> Work:
    floor = seconds * inputs.floors.reading(suffix)
    return Work("read", {"audio": inputs.recording(seconds, suffix)}, floor)


def notes(inputs: Inputs, seconds: int, suffix: str) -> Work:
    path, copy = inputs.take(seconds, suffix), inputs.folder / f"floor{suffix}"
    plainly = {
        ".mid": lambda: mido.MidiFile(path).save(copy),
        ".toml": lambda: copy.write_text(tomli_w.dumps(tomllib.loads(path.read_text()))),
    }
    return Work("copy", {"path": path}, best_time(plainly[suffix]), suffix)


class Case(NamedTuple):
    label: str
    work: Callable[[Inputs, int], Work]
    sizes: tuple[int, ...] = PIECE
    interfaces: tuple[str, ...] = EVERYWHERE


given = functools.partial
FORMATS = {"WAV": ".wav", "FLAC": ".flac", "MP3": ".mp3", "Ogg": ".ogg"}
CASES = {
    "generate": Case("Generate 10 s", piece),
    "loop": Case("A loop of 10 s", given(piece, loop=True)),
    "batch": Case("A batch of 2, of 4 s each", batch, (2, 20), ("Python", "command")),
    "reference": Case("10 s, from as long a reference", reference),
    "layers": Case("5 s in four layers", layers, (5, 50)),
    "first-sound": Case("A stream's first 3 s", given(piece, verb="stream"), (3,)),
    "stream": Case("Stream 9 s", given(piece, verb="stream"), (9, 90), ("Python", "command")),
    "plan": Case("Plan 18 s", plan, (18, 180), ("Python", "HTTP")),
    "score": Case("Play a score of 10 s", score),
    "revise": Case("Redo the last section of 10 s", revise),
    "extend": Case("Extend 24 s by 4 s", extend, RECORDING),
    "inpaint": Case("Inpaint 24 s, in a gap of 4 s", inpaint, RECORDING),
    "vary": Case("Vary 10 s", given(replay, verb="vary")),
    "cover": Case("Cover 10 s", given(replay, verb="vary", prompt=COVER)),
    "accompany": Case("Accompany 10 s", given(replay, verb="accompany", prompt=PROMPT)),
    "fit": Case("Fit 24 s to three quarters", fit, RECORDING),
    "analyze": Case("Analyse 24 s", analyze, RECORDING),
    "sheet": Case("A sheet of 3 MP3s, of 4 s each", sheet, (3, 30), ("command",)),
    "bad-sheet": Case("Check a sheet of 500 rows", bad_sheet, (500, 5000), ("command",)),
    **{
        f"{work.__name__}-{suffix[1:]}": Case(
            f"{work.__name__.title()} 24 s of {name}", given(work, suffix=suffix), RECORDING
        )
        for work in (save, read)
        for name, suffix in FORMATS.items()
    },
    "midi": Case("Read and save 10 s of MIDI", given(notes, suffix=".mid"), PIECE, ("Python",)),
    "toml": Case("Read and save 10 s of a plan", given(notes, suffix=".toml"), PIECE, ("Python",)),
    **{
        f"hour-{work.__name__}": Case(label, work, (HOUR,), ("command",))
        for label, work in {
            "Extend an hour by 4 s": extend,
            "Inpaint an hour, in a gap of 4 s": inpaint,
            "Fit an hour to three quarters": fit,
            "Analyse an hour": analyze,
        }.items()
    },
}
