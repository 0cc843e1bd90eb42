"""How soon does a run on a very large data set take its first step, and in how much memory?

    python benchmarks/scale.py [--clips 30000000] [--only dpd]

The small set is one shard of 256 short recordings, half of them with scores. The large one has an
index of its own, but its shards and its finished feature cache are links to the small one's. Each
run is a new process that may open 256 files, and trains the `tiny` preset. It needs Linux.
"""

import argparse
import contextlib
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

import numpy as np
import pyarrow as pa
import soundfile
from harness import RATE, report

from melody_hf import DualPathDiffusionModel, MeLoDyPipeline, Plan, Score, Section, SemanticLM
from melody_hf.data import layout, prepare
from melody_hf.data.index import INDEX, write_index
from melody_hf.models.lm import SemanticLMConfig
from melody_hf.music.score import Staff
from melody_hf.presets import PRESETS
from melody_hf.training import run
from melody_hf.training.all_stages import SHARES
from melody_hf.training.cache import SHARD_CLIPS
from melody_hf.training.loop import Loop

STAGES = {stage.name: stage for stage in SHARES}
FLAGS = {"vae": ["--repeat_unplanned=4"]}  # as `base` has it
OPEN_FILES = 256
LARGE = "0123456789abcdef"  # its fingerprint


class FarEnoughError(Exception):
    pass


def write_small(root: Path) -> None:
    (music := root / "music").mkdir()
    plan = Plan(120, "C", "4/4", [Section("verse", 1, "C", "E4 G4", {"lead": ["oboe"]})])
    score = Score([Staff("oboe", "lead", [(0, 1, 64, 90), (1, 1, 67, 90)])], plan)
    noises = np.random.default_rng(0).normal(0, 0.1, (SHARD_CLIPS, 2 * RATE, 2))
    for number, noise in enumerate(noises):
        soundfile.write(music / f"{number:03d}.wav", noise, RATE)
        if number % 2:
            score.save(music / f"{number:03d}.mid")
    prepare(music, root / "small", stereo=True)
    pipe, tiny = MeLoDyPipeline.from_preset("tiny"), PRESETS["tiny"]
    tracks = dict.fromkeys(("note_tracks", "plan_tracks", "beat_clock"), True)
    lm = SemanticLM(SemanticLMConfig(**tiny["lm"] | tracks))
    pipe.register_modules(lm=lm, dpd=DualPathDiffusionModel(**tiny["dpd"] | tracks))
    pipe.save_pretrained(root / "start")


def link_all(folder: Path, names: list[str], target: Path) -> None:
    """Through the first, since a short link takes no block of the disk."""
    for name in names:
        (folder / name).symlink_to(target if name == names[0] else names[0])


def write_large(root: Path, copies: int) -> None:
    (large := root / "large").mkdir()
    manifest = layout.read_manifest(root / "small")
    [(shard, size)] = manifest["shards"].items()
    shards = {f"shard-{number:05d}.arrow": size for number in range(copies)}
    link_all(large, list(shards), root / "small" / shard)
    small = pa.ipc.open_file(root / "small" / INDEX).get_batch(0)
    columns = {name: np.tile(small[name].to_numpy(False), copies) for name in small.column_names}
    columns["shard"] = np.arange(copies, dtype=np.int32).repeat(SHARD_CLIPS)
    size = write_index(large, pa.record_batch(columns))
    own = {"shards": shards, "index": size, "fingerprint": LARGE}
    layout.write_json(large / layout.MANIFEST, manifest | own)
    for cached in list((root / "cache").iterdir()):
        linked = cached.with_name(cached.name.replace(manifest["fingerprint"], LARGE))
        linked.mkdir()
        names = [f"{number * SHARD_CLIPS:09d}" for number in range(copies)]
        link_all(linked, names, cached / names[0])


def train_until(method: str, root: Path, stage: str, data: str) -> None:
    """Ends the run after the first call of the loop's `method`."""
    original = getattr(Loop, method)

    def last(*arguments: object) -> None:
        original(*arguments)
        raise FarEnoughError

    flags = [f"--train_data_dir={root / data}", f"--pretrained_model_name_or_path={root / 'start'}"]
    flags += [f"--cache_dir={root / 'cache'}", f"--output_dir={root / 'out'}", "--seed=1"]
    with mock.patch.object(Loop, method, last), contextlib.suppress(FarEnoughError):
        run.main(STAGES[stage], [*flags, "--mixed_precision=no", *FLAGS.get(stage, ())])


def first_step(root: Path, stage: str, data: str) -> None:
    resource.setrlimit(resource.RLIMIT_NOFILE, (OPEN_FILES, OPEN_FILES))
    train_until("train_step", root, stage, data)
    # Unlike `ru_maxrss`, this peak does not start from the parent's.
    peak = Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]
    print(time.process_time(), int(peak) * 1024 / 1e9, flush=True)
    os._exit(0)


def measured(root: Path, stage: str, data: str) -> str:
    began = time.monotonic()
    command = [sys.executable, "-W", "ignore", __file__, "--child", str(root), stage, data]
    output = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
    seconds, peak = map(float, output.split()[-2:])
    return f"{time.monotonic() - began:5.1f} s, {seconds:5.1f} s of CPU, {peak:.2f} GB"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--clips", type=int, default=30_000_000, help="default: %(default)s")
    parser.add_argument("--only", nargs="+", choices=STAGES, default=STAGES, help="default: all")
    parser.add_argument("--child", nargs=3, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.child:
        first_step(Path(args.child[0]), *args.child[1:])
    with tempfile.TemporaryDirectory() as folder:
        root, copies = Path(folder), -(-args.clips // SHARD_CLIPS)
        write_small(root)
        (root / "cache").mkdir()
        for stage in args.only:
            train_until("__init__", root, stage, "small")  # which fills the cache
        write_large(root, copies)
        for stage in args.only:
            for data, count in (("small", SHARD_CLIPS), ("large", copies * SHARD_CLIPS)):
                report(f"{stage}: the first step on {count:,} clips", measured(root, stage, data))


if __name__ == "__main__":
    main()
