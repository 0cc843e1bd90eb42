"""Putting outputs in batches, under one progress bar."""

import threading
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

from tqdm.auto import tqdm

from melody_hf.kernels.placement import shares_cores
from melody_hf.pipeline.edits import Edit
from melody_hf.pipeline.pieces import PlannedPiece
from melody_hf.pipeline.results import Result
from melody_hf.sampling.session import Session
from melody_hf.threads import side_by_side, stop_if_abandoned

BAR_FORMAT = "{percentage:3.0f}%|{bar}| {n:.1f}/{total:.1f} s of music [{elapsed}<{remaining}]"

# Those with equal `batch_key`s have the same windows, and can share a batch.
Output = TypeVar("Output", PlannedPiece, Edit)


def render_in_batches(
    render: Callable[[Session, list[Output]], list[Result]],
    session: Session,
    outputs: Sequence[Output],
    bar_options: Mapping[str, Any],
) -> list[Result]:
    alike = defaultdict(list)
    for output in outputs:
        alike[output.batch_key].append(output)
    batches = list(alike.values())
    # A callback gets each batch whole. An edit may read an hour's input before it can be stopped.
    is_divisible = not session.on_step and isinstance(outputs[0], PlannedPiece)
    is_shared = is_divisible and shares_cores(session.models.dpd, session.models.device)
    if is_shared:
        batches = [half for batch in batches for half in (batch[::2], batch[1::2]) if half]
    total, lock = sum(batch[0].new_seconds for batch in batches), threading.Lock()
    with tqdm(**{"total": total, "bar_format": BAR_FORMAT, **bar_options}) as bar:

        def advance(seconds: float) -> None:
            stop_if_abandoned()
            with lock:
                bar.update(min(seconds, max(0, total - bar.n - 1e-6)))

        def rendered(batch: list[Output]) -> list[Result]:
            generators = [output.row.generator for output in batch]
            return render(replace(session, generators=generators, progress=advance), batch)

        by_batch = side_by_side(rendered, batches) if is_shared else list(map(rendered, batches))
        advance(total)
    return [result for results in by_batch for result in results]
