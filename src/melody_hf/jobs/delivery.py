"""Where a job's files go, and writing them.

We replace only a path that the user named, or a file that we wrote and nobody has changed.
"""

import contextlib
import itertools
import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from melody_hf.audio.write import check_output, numbered
from melody_hf.files import check_replaceable, check_writable, is_ours, note_written, uninterrupted
from melody_hf.jobs.flags import Flags, inputs_of
from melody_hf.jobs.job import Music
from melody_hf.music.plan import PARTS, check_plan_name


class Targets(NamedTuple):
    """All that a job may write."""

    takes: list[Path]
    layers: list[Path]
    plans: list[tuple[int, Path]]  # each with the number of its take
    midis: list[tuple[int, Path]]  # likewise, for the score, or else the plan

    @property
    def paths(self) -> list[Path]:
        return self.takes + self.layers + [path for _, path in self.plans + self.midis]


def targets_of(flags: Flags, name: Path) -> Targets:
    count = flags.get("count", 1)
    layers = [layer_path(name, part) for part in PARTS if "layers" in flags]
    plans = numbered(flags["save_plan"], count) if flags.get("save_plan") else []
    midis = numbered(name.with_suffix(".mid"), count) if "midi" in flags else []
    return Targets(numbered(name, count), layers, [*enumerate(plans)], [*enumerate(midis)])


def layer_path(name: Path, part: str) -> Path:
    return name.with_stem(f"{name.stem}-{part}")


def derived_names(sources: Sequence[Path], output: Path | None, label: str) -> list[Path]:
    """`output`; or in that folder, a lossless file for each input, so that its samples stay."""
    output = output or Path()
    if not output.is_dir() and len(sources) == 1:
        return [output]
    if not output.is_dir():
        raise ValueError(f"Several inputs go to a folder, and {output} is none. Create it first.")
    suffixes = [".flac" if each.suffix.lower() == ".flac" else ".wav" for each in sources]
    names = [f"{each.stem}{label}{suffix}" for each, suffix in zip(sources, suffixes, strict=True)]
    [(name, count)] = Counter(map(str.casefold, names)).most_common(1)
    if count > 1:
        raise ValueError(f"{count} inputs would be written to {name}. Rename one of them.")
    return [output / name for name in names]


def check_targets(flags: Flags, other_inputs: Sequence[Path] = ()) -> None:
    """Fail now, and not after the work."""
    name = flags.get("output") or next(_free_names(flags))
    targets = targets_of(flags, name)
    for path in targets.takes + targets.layers:
        check_output(path, flags.get("bits"))
    for _, path in targets.plans + targets.midis:
        check_plan_name(path)
        check_writable(path)
    for path in filter(Path.exists, targets.paths):
        is_input = _is_among(path, inputs_of(flags))
        if is_input and "overwrite_input" not in flags:
            raise FileExistsError(
                f"{path} is the input. Choose another name, or add --overwrite-input."
            )
        if not is_input and _is_among(path, other_inputs):
            raise FileExistsError(f"{path} is another row's input. Rename one of them.")
        is_named = path in (name, flags.get("save_plan"))
        if not is_named and (not is_input or path in targets.takes):  # as `save` will, for takes
            check_replaceable(path)


def deliver(flags: Flags, music: Music) -> list[Path]:
    """The takes are written last, so that a take is never without its layers and its plan."""
    bits, has_recipe = flags.get("bits"), "no_recipe" not in flags
    with uninterrupted(), _name(flags) as name:
        layers = [layer_path(name, part) for part in music.layers]
        for path, layer in zip(layers, music.layers.values(), strict=True):
            layer.save(path, overwrite_input=True, bits=bits, recipe=has_recipe)
        targets, plans = targets_of(flags, name), music.output.plans or []
        for index, path in targets.plans:
            plans[index].save(path)
            if path != flags.get("save_plan") and not is_ours(path):
                note_written(path)
        for index, path in targets.midis:
            score = music.output.scores and music.output.scores[index]
            (score or plans[index]).save(path)
        if layers:
            remove_layers(name, keep=layers + inputs_of(flags))
        takes = music.output.save(name, overwrite_input=True, bits=bits, recipe=has_recipe)
    return takes + layers + [path for _, path in targets.plans + targets.midis]


def remove_layers(name: Path, keep: Sequence[Path]) -> None:
    """Those of the piece that had this name before."""
    for path in (layer_path(name, part) for part in PARTS):
        if is_ours(path) and not _is_among(path, keep):
            path.unlink()


def _is_among(path: Path, others: Sequence[Path]) -> bool:
    return any(other.exists() and path.samefile(other) for other in others)


@contextlib.contextmanager
def _name(flags: Flags) -> Iterator[Path]:
    """Yield the output's, or a new one, held by an empty file so that no other run takes it."""
    if "output" in flags:
        yield flags["output"]
        return
    for name in _free_names(flags):
        first = targets_of(flags, name).takes[0]
        with contextlib.suppress(FileExistsError):
            first.touch(exist_ok=False)
            break
    try:
        yield name
    finally:
        if not first.stat().st_size:
            first.unlink()


def _free_names(flags: Flags) -> Iterator[Path]:
    """After the prompt, or else the first input."""
    text = flags.get("prompt") or next((path.stem for path in inputs_of(flags)), "")
    stem = "-".join(re.findall(r"\w+", text)).lower()[:48].strip("-") or "music"
    for number in itertools.count(1):
        name = Path(f"{stem}.wav" if number == 1 else f"{stem}_{number}.wav")
        # No name of ours would free the path of `save_plan`.
        paths = targets_of(flags | {"save_plan": None}, name).paths
        if not any(map(os.path.lexists, paths)):
            yield name
