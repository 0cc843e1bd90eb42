"""A run's output folder, which other stages may be training into at the same time."""

from collections.abc import Collection
from pathlib import Path

from melody_hf.files import locked
from melody_hf.pipeline.melody import MeLoDyPipeline
from melody_hf.storage.layout import INDEX, LOCK, current, has_pipeline
from melody_hf.storage.previous import advice_on_previous, keep_pipeline, plays
from melody_hf.storage.saving import check_destination
from melody_hf.training.stage import Stage


class OutputFolder:
    """Make it before the run loads anything, since it notes what the folder holds then."""

    def __init__(self, path: Path, keeps_previous: bool = True) -> None:
        check_destination(path)
        path.mkdir(parents=True, exist_ok=True)
        self.path, self.keeps_previous = path, keeps_previous
        self._stamp_at_start = self._stamp()

    def save(self, stage: Stage, repo_id: str | None, replaced: Collection[str] = ()) -> str:
        """Save the stage's result. Returns what the user should know, as sentences.

        `replaced` are the components that the run changed besides the stage's own.
        """
        with locked(self.path / LOCK):
            if stage.components and self._stamp() != self._stamp_at_start:
                self._take_other_stages_work(stage, replaced)
            if stage.components and self.keeps_previous:
                keep_pipeline(self.path)
            stage.save(self.path, repo_id)
        advice = advice_on_previous(self.path)
        if stage.components and has_pipeline(self.path) and not plays(self.path):
            return f" It plays again once the stages after {stage.name} are trained anew.{advice}"
        return advice

    def _stamp(self) -> tuple[int, int] | None:
        """Changes with every save."""
        if not has_pipeline(self.path):
            return None
        status = (current(self.path) / INDEX).stat()
        return status.st_ino, status.st_mtime_ns

    def _take_other_stages_work(self, stage: Stage, replaced: Collection[str]) -> None:
        if not has_pipeline(self.path):
            return
        saved = MeLoDyPipeline.from_pretrained(self.path)
        if saved.config.preset != stage.pipe.config.preset:
            raise ValueError(
                f"Another run has saved a {saved.config.preset} pipeline in {self.path} meanwhile, "
                "so nothing was replaced. To save this one, give --resume_from_checkpoint its "
                "newest checkpoint there, with another --output_dir."
            )
        adopt_other_components(stage.pipe, saved, {*stage.components, *replaced})


def adopt_other_components(
    pipe: MeLoDyPipeline, saved: MeLoDyPipeline, own: Collection[str]
) -> None:
    others = saved.components.keys() - own
    pipe.register_modules(**{name: getattr(saved, name) for name in others})
