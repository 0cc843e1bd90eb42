"""The one training loop."""

import argparse
import contextlib
import signal
import sys
import threading
import time
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import torch
from accelerate import Accelerator
from accelerate.utils import send_to_device
from torch import Tensor
from torch.utils.data import DataLoader
from tqdm.auto import tqdm

from melody_hf.training.batches import Batches
from melody_hf.training.checkpoints import like, whole, write_checkpoint
from melody_hf.training.monitor import Monitor
from melody_hf.training.muon import build_optimizer
from melody_hf.training.stage import Batch, Stage

MAX_BAD_STEPS = 25  # in a row; fp16's loss scale may need 16 to come down from its start
CHECKPOINT_SECONDS = 300
LOG_STEPS = 20
COMPILING_STEPS = 4  # their time is not training time, and would use up a short run's schedule
VALIDATION_EXAMPLES = 128
FINE_TUNING = 0.2  # of the recipe's learning rate, for weights that were trained before
DECAY_SHARE = 0.7  # of the run, over which the linear schedule falls to zero


@contextlib.contextmanager
def caught_signals() -> Iterator[list[int]]:
    """Ctrl-C and SIGTERM are noted, so that the step in hand can finish and be saved."""
    caught: list[int] = []
    numbers = (
        (signal.SIGINT, signal.SIGTERM)
        if threading.current_thread() is threading.main_thread()
        else ()
    )
    previous = {
        number: signal.signal(number, lambda number, _: caught.append(number)) for number in numbers
    }
    try:
        yield caught
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


class Loop:
    def __init__(self, stage: Stage, accelerator: Accelerator, args: argparse.Namespace) -> None:
        self.stage, self.accelerator, self.args, recipe = stage, accelerator, args, stage.recipe
        self.rounds, processes = args.gradient_accumulation_steps, accelerator.num_processes
        self.batch_size = args.train_batch_size or max(
            1, round(recipe.batch_size / (processes * self.rounds))
        )
        open_ended = sys.maxsize if args.minutes else recipe.steps
        self.last_step = open_ended if args.max_train_steps is None else args.max_train_steps
        self.step, self.seconds, self.bad_steps = 0, 0.0, 0
        self.learning_rate = args.learning_rate or recipe.learning_rate * (
            FINE_TUNING if stage.is_fine_tuning else 1
        )
        stage.begin()
        optimizer = build_optimizer(
            stage, recipe.optimizer, recipe.learning_rate, recipe.weight_decay
        )
        self.model, self.optimizer = accelerator.prepare(stage.train(), optimizer)
        self.trained = {
            name: parameter
            for name, parameter in stage.named_parameters()
            if parameter.requires_grad
        }
        self.average = (
            {name: p.detach().clone() for name, p in self.trained.items()}
            if recipe.ema_decay
            else {}
        )
        self.monitor = (
            Monitor(args.output_dir / "logs" / stage.name) if accelerator.is_main_process else None
        )
        self.identity: dict[str, Any] = {}  # what a resumed run must have in common with this one

    @property
    def progress(self) -> float:
        return max(
            self.step / max(1, self.last_step),
            self.seconds / (60 * (self.args.minutes or float("inf"))),
        )

    def run(self) -> None:
        """Train to the end. A signal leaves a checkpoint and exits."""
        accelerator, args = self.accelerator, self.args
        sizes = self.batch_size, self.rounds, accelerator.process_index, accelerator.num_processes
        batches = Batches(self.stage, self.stage.training_clips, args.seed, *sizes)
        steps = range(self.step, self.last_step)
        loader = DataLoader(
            batches, batch_size=None, sampler=steps, num_workers=args.dataloader_num_workers
        )
        layout = "{desc} {percentage:3.0f}%|{bar}| [{elapsed}<{remaining}{postfix}]"
        shown = {
            "bar_format": layout,
            "disable": not self.monitor,
            "mininterval": 0.2 if sys.stderr.isatty() else 30,
        }
        recent: list[dict[str, float]] = []
        if self.step == 0:
            self.validate()
        saved_at, clock = self.seconds, time.monotonic()
        with (
            caught_signals() as caught,
            tqdm(desc=self.stage.name, total=1, initial=min(1, self.progress), **shown) as bar,
        ):
            for rounds in loader if self.progress < 1 else ():
                recent.append(self.train_step(rounds))
                # Processes must agree on when to stop, so they share their clocks and signals.
                now = torch.tensor(
                    [time.monotonic() - clock, max(caught, default=0)], device=accelerator.device
                )
                elapsed, interrupted = accelerator.gather(now[None]).amax(0).tolist()
                is_compiling = args.compile and self.step - steps.start <= COMPILING_STEPS
                self.seconds, clock = (
                    self.seconds + (0 if is_compiling else elapsed),
                    time.monotonic(),
                )
                bar.update(max(0, min(1, self.progress) - bar.n - 1e-9))
                is_last = bool(interrupted) or self.progress >= 1
                if self.monitor and (self.step % LOG_STEPS == 0 or is_last):
                    means = {
                        name: sum(losses[name] for losses in recent) / len(recent)
                        for name in recent[0]
                    }
                    self.monitor.losses("train", self.step, means | {"seconds": self.seconds})
                    bar.set_postfix(step=self.step, loss=means["loss"], refresh=False)
                recent = recent if self.step % LOG_STEPS else []
                due = self.step % (args.checkpointing_steps or sys.maxsize) == 0
                if is_last or due or self.seconds - saved_at > CHECKPOINT_SECONDS:
                    self.save()
                    saved_at = self.seconds
                if interrupted:
                    accelerator.print(
                        f"Saved step {self.step}. Go on with --resume_from_checkpoint latest."
                    )
                    raise SystemExit(128 + int(interrupted))
                if is_last or self.step % args.validation_steps == 0:
                    self.validate()
                if is_last:
                    break
        if self.monitor:
            self.monitor.close()

    def losses(self, batch: Batch) -> dict[str, Tensor]:
        losses = self.model(send_to_device(batch, self.accelerator.device))
        return {
            "loss": sum(
                self.stage.loss_weights.get(name, 0) * value for name, value in losses.items()
            ),
            **losses,
        }

    def train_step(self, rounds: list[Batch]) -> dict[str, float]:
        accelerator, recipe = self.accelerator, self.stage.recipe
        decays = (
            self.args.lr_scheduler or ("linear" if self.args.minutes else "constant")
        ) == "linear"
        factor = min(
            (self.step + 1) / (recipe.warmup_steps + 1),
            (1 - self.progress) / DECAY_SHARE if decays else 1,
            1,
        )
        for group in self.optimizer.param_groups:
            group["lr"] = self.learning_rate * factor
        torch.manual_seed(
            hash((self.args.seed, self.step, accelerator.process_index)) % 2**32
        )  # for dropout
        totals: dict[str, Tensor] = defaultdict(lambda: torch.zeros((), device=accelerator.device))
        for index, batch in enumerate(rounds, 1):
            with (
                accelerator.no_sync(self.model) if index < len(rounds) else contextlib.nullcontext()
            ):
                losses = self.losses(batch)
                accelerator.backward(losses["loss"] / len(rounds))
            for name, value in losses.items():
                totals[name] += value.detach() / len(rounds)
        norm = accelerator.clip_grad_norm_(self.model.parameters(), self.args.max_grad_norm)
        means = accelerator.reduce(torch.stack(list(totals.values())), "mean")
        is_finite = bool(whole(norm).isfinite() and means.isfinite().all())
        if (
            is_finite or accelerator.scaler is not None
        ):  # a loss scaler skips the step itself, and lowers its scale
            self.optimizer.step()
        self.optimizer.zero_grad()
        self.step, self.bad_steps = self.step + 1, 0 if is_finite else self.bad_steps + 1
        if self.bad_steps >= MAX_BAD_STEPS or self.bad_steps == self.last_step:
            raise FloatingPointError(
                f"The loss has not been finite for {self.bad_steps} steps. Earlier checkpoints are intact: "
                "resume with a lower --learning_rate, or with --mixed_precision no."
            )
        for name, average in self.average.items():
            average.lerp_(
                self.trained[name].detach(), 1 - min(recipe.ema_decay, self.step / (self.step + 9))
            )
        return dict(zip(totals, means.tolist(), strict=True))

    @torch.no_grad()
    def validate(self) -> None:
        """The same held-out examples and noise every time."""
        clips, accelerator = self.stage.data.indices("validation"), self.accelerator
        if not len(clips):
            return
        batches = Batches(
            self.stage,
            clips,
            0,
            self.batch_size,
            1,
            accelerator.process_index,
            accelerator.num_processes,
        )
        count = max(1, min(VALIDATION_EXAMPLES, 4 * len(clips)) // batches.total)
        self.stage.eval()
        with (
            torch.compiler.set_stance("force_eager")
            if self.args.compile
            else contextlib.nullcontext()
        ):
            results = [self.losses(batches.held_out(index)) for index in range(count)]
            means = accelerator.reduce(
                torch.stack([torch.stack(list(r.values())) for r in results]).mean(0), "mean"
            )
            if self.monitor:
                self.monitor.losses(
                    "validation", self.step, dict(zip(results[0], means.tolist(), strict=True))
                )
                if self.step and not self.is_sharded:
                    self.monitor.samples(self.stage, int(clips[0]), self.step)
        self.stage.train()

    @property
    def is_sharded(self) -> bool:
        return any(hasattr(parameter, "full_tensor") for parameter in self.stage.parameters())

    def save(self) -> None:
        tensors = {f"weights/{name}": whole(parameter) for name, parameter in self.trained.items()}
        tensors |= {f"average/{name}": whole(average) for name, average in self.average.items()}
        for name, parameter in self.trained.items():
            tensors |= {
                f"optimizer/{name}/{k}": whole(v)
                for k, v in self.optimizer.state.get(parameter, {}).items()
            }
        scaler = self.accelerator.scaler and self.accelerator.scaler.state_dict()
        state = {
            "stage": self.stage.name,
            "step": self.step,
            "seconds": self.seconds,
            "scaler": scaler,
        }
        state["learning_rate"] = self.learning_rate
        if self.accelerator.is_main_process:
            write_checkpoint(
                self.args.output_dir,
                state | self.identity,
                tensors,
                self.args.checkpoints_total_limit,
            )
        self.accelerator.wait_for_everyone()

    @torch.no_grad()
    def restore(self, state: dict[str, Any], tensors: dict[str, Tensor]) -> None:
        for key, value in self.identity.items():
            if state.get(key) != value:
                raise ValueError(
                    f"The checkpoint was made with other {key} ({state.get(key)}, now {value}). Use the same, or "
                    "start a new run from its pipeline with --pretrained_model_name_or_path."
                )
        for key, tensor in tensors.items():
            kind, name, *field = key.split("/")
            parameter = self.trained[name]
            if kind == "optimizer":
                self.optimizer.state[parameter][field[0]] = (
                    like(tensor, parameter) if tensor.ndim else tensor
                )
            elif kind == "weights":
                parameter.copy_(like(tensor, parameter))
        for name, average in self.average.items():
            average.copy_(like(tensors.get(f"average/{name}", tensors[f"weights/{name}"]), average))
        if self.accelerator.scaler and state["scaler"]:
            self.accelerator.scaler.load_state_dict(state["scaler"])
        self.step, self.seconds = state["step"], state["seconds"]
        self.learning_rate = self.args.learning_rate or state["learning_rate"]

    def final_weights(self) -> dict[str, Tensor]:
        return {name: whole(tensor) for name, tensor in (self.average or self.trained).items()}
