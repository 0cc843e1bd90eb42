"""Putting outputs in batches, under one progress bar."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

from tqdm.auto import tqdm

from melody_hf.pipeline.edits import Edit
from melody_hf.pipeline.pieces import PlannedPiece
from melody_hf.pipeline.results import Result
from melody_hf.sampling.session import Session

BAR_FORMAT = "{percentage:3.0f}%|{bar}| {n:.1f}/{total:.1f} s of music [{elapsed}<{remaining}]"

# Those with equal `batch_key`s have the same windows, and can share a batch.
Output = TypeVar("Output", PlannedPiece, Edit)


def render_in_batches(
    render: Callable[[Session, list[Output]], list[Result]],
    session: Session,
    outputs: Sequence[Output],
    bar_options: Mapping[str, Any],
) -> list[Result]:
    batches = defaultdict(list)
    for output in outputs:
        batches[output.batch_key].append(output)
    total = sum(batch[0].new_seconds for batch in batches.values())
    results = []
    with tqdm(**{"total": total, "bar_format": BAR_FORMAT, **bar_options}) as bar:

        def advance(seconds: float) -> None:
            bar.update(min(seconds, max(0, total - bar.n - 1e-6)))

        for batch in batches.values():
            generators = [output.row.generator for output in batch]
            results += render(replace(session, generators=generators, progress=advance), batch)
        advance(total)
    return results
