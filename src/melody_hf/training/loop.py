"""The one training loop."""

import argparse
import contextlib
import math
import sys
import time
from collections import UserDict, defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from accelerate import Accelerator
from accelerate.utils import send_to_device
from torch import Tensor, nn
from torch.utils.data import DataLoader
from tqdm.auto import tqdm

from melody_hf.files import caught_signals
from melody_hf.training.batches import Batches
from melody_hf.training.checkpoints import write_checkpoint
from melody_hf.training.monitor import Monitor
from melody_hf.training.muon import build_optimizer
from melody_hf.training.sharding import gathered, is_sharded, like, whole
from melody_hf.training.stage import Batch, Stage
from melody_hf.training.workers import leave_process_group

MAX_BAD_STEPS = 25  # in a row; fp16's loss scale may need 16 to come down from its start
CHECKPOINT_SECONDS = 300
LOG_STEPS = 20
COMPILING_STEPS = 4  # their time is not training time, and would use up a short run's schedule
VALIDATION_EXAMPLES = 128
PROBE_EXAMPLES = 32
FINE_TUNING = 0.2  # of the recipe's learning rate, for weights that were trained before
DECAY_SHARE = 0.7  # of the run, over which the linear schedule falls to zero


class Loop:
    def __init__(self, stage: Stage, accelerator: Accelerator, args: argparse.Namespace) -> None:
        self.stage, self.accelerator, self.args = stage, accelerator, args
        recipe = stage.recipe
        self.rounds = args.gradient_accumulation_steps
        shares = accelerator.num_processes * self.rounds
        self.batch_size = args.train_batch_size or max(1, round(recipe.batch_size / shares))
        self.last_step = args.max_train_steps
        if self.last_step is None:
            self.last_step = sys.maxsize if args.minutes else recipe.steps
        self.step, self.seconds, self.bad_steps = 0, 0.0, 0
        usual_rate = recipe.learning_rate * (FINE_TUNING if stage.is_fine_tuning else 1)
        self.learning_rate = args.learning_rate or usual_rate

        stage.begin()
        optimizer = build_optimizer(
            stage, recipe.optimizer, recipe.learning_rate, recipe.weight_decay
        )
        self.model, self.optimizer = accelerator.prepare(stage.train(), optimizer)
        self.is_sharded = any(map(is_sharded, stage.parameters()))
        self.trained = {name: p for name, p in stage.named_parameters() if p.requires_grad}
        self.average = {}
        if recipe.ema_decay:
            self.average = {name: p.detach().clone() for name, p in self.trained.items()}
        logs: Path = getattr(args, "logs", None) or args.output_dir / "logs"
        self.monitor = Monitor(logs / stage.name) if accelerator.is_main_process else None
        self.identity: dict[str, Any] = {}  # what a resumed run must have in common with this one

    @property
    def progress(self) -> float:
        by_time = self.seconds / (60 * (self.args.minutes or math.inf))
        return max(self.step / max(1, self.last_step), by_time)

    def run(self) -> None:
        """Train to the end. A signal leaves a checkpoint and exits."""
        args = self.args
        batches = self._batches(self.stage.training_clips, args.seed, self.rounds)
        steps = range(self.step, self.last_step)
        loader = DataLoader(
            batches,
            batch_size=None,
            sampler=steps,
            num_workers=args.dataloader_num_workers,
            worker_init_fn=leave_process_group,
            pin_memory=self.accelerator.device.type == "cuda",
        )
        if self.step == 0:
            self.validate()
        recent: list[dict[str, float]] = []
        saved_at, clock = self.seconds, time.monotonic()
        # Workers start before signals are held back, or we would wait for ever on a killed one.
        upcoming: Iterator[list[Batch]] = iter(loader if self.progress < 1 else ())
        with caught_signals() as caught, self._progress_bar() as bar:
            for rounds in upcoming:
                recent.append(self.train_step(rounds))
                elapsed, signal = self._agree(time.monotonic() - clock, max(caught, default=0))
                clock = time.monotonic()
                if not args.compile or self.step - steps.start > COMPILING_STEPS:
                    self.seconds += elapsed
                bar.update(max(0, min(1, self.progress) - bar.n - 1e-9))
                is_last = bool(signal) or self.progress >= 1
                if is_last or self.step % LOG_STEPS == 0:
                    bar.set_postfix(step=self.step, loss=self._log(recent), refresh=False)
                    recent = []
                is_due = self.step % (args.checkpointing_steps or sys.maxsize) == 0
                if is_last or is_due or self.seconds - saved_at > CHECKPOINT_SECONDS:
                    self.save()
                    saved_at = self.seconds
                if signal:
                    advice = "Go on with --resume_from_checkpoint latest."
                    self.accelerator.print(f"Saved step {self.step}. {advice}")
                    raise SystemExit(128 + int(signal))
                if is_last or self.step % args.validation_steps == 0:
                    self.validate()
                if is_last:
                    break

    def losses(self, batch: Batch) -> dict[str, Tensor]:
        device = self.accelerator.device
        batch = send_to_device(batch, device, non_blocking=device.type == "cuda")
        if self.is_sharded:
            # FSDP casts any tensor that it finds among the inputs to half precision, and runs no
            # autocast. Audio must reach the STFTs in fp32, and FSDP does not look in a `UserDict`.
            with self.accelerator.autocast():
                losses = self.model(UserDict(batch))
        else:
            losses = self.model(batch)
        weights = self.stage.loss_weights
        total = sum(weights.get(name, 0) * value.float() for name, value in losses.items())
        return {"loss": total, **losses}

    def train_step(self, rounds: list[Batch]) -> dict[str, float]:
        for group in self.optimizer.param_groups:
            group["lr"] = self.learning_rate * self._schedule()
        dropout_seed = hash((self.args.seed, self.step, self.accelerator.process_index))
        torch.manual_seed(dropout_seed % 2**32)
        updates = [self._update(rounds, prefix) for prefix in self.stage.turns]
        self.step += 1
        self.bad_steps = 0 if all(is_finite for _, is_finite in updates) else self.bad_steps + 1
        if self.bad_steps >= MAX_BAD_STEPS or self.bad_steps == self.last_step:
            raise FloatingPointError(
                f"The loss has not been finite for {self.bad_steps} steps. Earlier checkpoints are "
                "intact: resume with a lower --learning_rate, or with --mixed_precision no."
            )
        decay = min(self.stage.recipe.ema_decay, self.step / (self.step + 9))
        for name, average in self.average.items():
            average.lerp_(self.trained[name].detach(), 1 - decay)
        return updates[-1][0]

    def _schedule(self) -> float:
        """The share of the learning rate at this step."""
        factor = min(1, (self.step + 1) / (self.stage.recipe.warmup_steps + 1))
        kind = self.args.lr_scheduler or ("linear" if self.args.minutes else "constant")
        return min(factor, (1 - self.progress) / DECAY_SHARE) if kind == "linear" else factor

    def _update(self, rounds: list[Batch], prefix: str) -> tuple[dict[str, float], bool]:
        """Step the weights whose names start with `prefix`. Returns the losses, and if finite."""
        accelerator = self.accelerator
        totals: dict[str, Tensor] = defaultdict(lambda: torch.zeros((), device=accelerator.device))
        for number, batch in enumerate(rounds, 1):
            is_last = number == len(rounds)
            with contextlib.nullcontext() if is_last else accelerator.no_sync(self.model):
                losses = self.losses(batch)
                accelerator.backward(losses["loss"] / len(rounds))
            for name, value in losses.items():
                totals[name] += value.detach() / len(rounds)
        for name, parameter in self.trained.items():
            if not name.startswith(prefix):
                parameter.grad = None
        norm = accelerator.clip_grad_norm_(self.model.parameters(), self.args.max_grad_norm)
        means = accelerator.reduce(torch.stack(list(totals.values())), "mean")
        # The step's one wait for a GPU.
        gradient_norm = whole(norm).to(means.device).float().view(1)
        *values, size = torch.cat([means.float(), gradient_norm]).tolist()
        is_finite = all(map(math.isfinite, [*values, size]))
        if is_finite or accelerator.scaler is not None:  # a loss scaler skips the step itself
            self.optimizer.step()
        self.optimizer.zero_grad()
        return dict(zip(totals, values, strict=True)), is_finite

    def validate(self) -> None:
        clips = self.stage.data.indices("validation")
        if not len(clips):
            return
        losses = self._measure(clips, VALIDATION_EXAMPLES)
        if self.monitor:
            self.monitor.losses("validation", self.step, losses)
        if self.monitor and self.step and not self.is_sharded:
            with self._evaluating():
                self.monitor.samples(self.stage, int(clips[0]), self.step)

    def probe(self) -> float:
        """The loss on some training examples. Unlike the validation loss, overfitting lowers it."""
        losses = self._measure(self.stage.training_clips, PROBE_EXAMPLES)
        weights = self.stage.loss_weights
        counted = weights.keys() & losses.keys() - set(self.stage.adversarial_losses)
        return sum(weights[name] * losses[name] for name in counted)

    def _measure(self, clips: np.ndarray, examples: int) -> dict[str, float]:
        """The mean losses, on the same examples and noise every time."""
        batches = self._batches(clips, seed=0, rounds=1)
        count = max(1, min(examples, 4 * len(clips)) // batches.total)
        with self._evaluating():
            results = [self.losses(batches.held_out(index)) for index in range(count)]
        if self.is_sharded:
            self.model.reshard()  # after a pass with no backward, FSDP keeps whole fp16 weights
        table = torch.stack([torch.stack([v.float() for v in row.values()]) for row in results])
        means = self.accelerator.reduce(table.mean(0), "mean")
        return dict(zip(results[0], means.tolist(), strict=True))

    def _evaluating(self) -> contextlib.ExitStack:
        stack = contextlib.ExitStack()
        stack.enter_context(torch.no_grad())
        if self.args.compile:
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        self.stage.eval()
        stack.callback(self.stage.train)
        return stack

    def save(self) -> None:
        tensors: dict[str, Tensor] = {f"weights/{name}": p for name, p in self.trained.items()}
        tensors |= {f"average/{name}": tensor for name, tensor in self.average.items()}
        tensors |= {f"running/{name}": tensor for name, tensor in self._running().items()}
        for name, parameter in self.trained.items():
            for field, tensor in self.optimizer.state.get(parameter, {}).items():
                tensors[f"optimizer/{name}/{field}"] = tensor
        tensors = self._on_main_host(tensors)
        state = {
            "stage": self.stage.name,
            "preset": self.stage.pipe.config.preset,
            "step": self.step,
            "seconds": self.seconds,
            "scaler": self.accelerator.scaler and self.accelerator.scaler.state_dict(),
            "learning_rate": self.learning_rate,
        }
        if self.accelerator.is_main_process:
            keep = self.args.checkpoints_total_limit
            write_checkpoint(self.args.output_dir, state | self.identity, tensors, keep)
        self.accelerator.wait_for_everyone()

    @torch.no_grad()
    def restore(self, state: dict[str, Any], tensors: dict[str, Tensor]) -> None:
        for key, value in self.identity.items():
            if state.get(key) != value:
                raise ValueError(
                    f"The checkpoint was made with other {key} ({state.get(key)}, now {value}). "
                    "Use the same, or start a new run from its pipeline with "
                    "--pretrained_model_name_or_path."
                )
        targets = self.trained | self._running()
        for key, tensor in tensors.items():
            kind, name, *field = key.split("/")
            target = targets[name]
            if kind == "optimizer":
                restored = like(tensor, target) if tensor.ndim else tensor
                self.optimizer.state[target][field[0]] = restored
            elif kind != "average":
                target.copy_(like(tensor, target))
        for name, average in self.average.items():
            average.copy_(like(tensors.get(f"average/{name}", tensors[f"weights/{name}"]), average))
        if self.accelerator.scaler and state["scaler"]:
            self.accelerator.scaler.load_state_dict(state["scaler"])
        self.step, self.seconds = state["step"], state["seconds"]
        self.learning_rate = self.args.learning_rate or state["learning_rate"]

    @torch.no_grad()
    def adopt_average(self) -> None:
        """When training is over: put the moving average, if any, in the weights' place."""
        for name, average in self.average.items():
            self.trained[name].copy_(average)

    def final_weights(self) -> dict[str, Tensor]:
        return self._on_main_host(self.trained | self._running())

    def _on_main_host(self, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """The other processes only send their parts of a sharded tensor, and get nothing."""
        if self.accelerator.is_main_process:
            return {name: whole(tensor) for name, tensor in tensors.items()}
        for tensor in tensors.values():
            gathered(tensor)
        return {}

    def _running(self) -> dict[str, Tensor]:
        """BatchNorm's statistics, which change in training though they are not parameters."""
        norms = {name: m for name, m in self.stage.named_modules() if isinstance(m, nn.BatchNorm1d)}
        return {name: b for prefix, m in norms.items() for name, b in m.named_buffers(prefix)}

    def _batches(self, clips: np.ndarray, seed: int, rounds: int) -> Batches:
        rank, processes = self.accelerator.process_index, self.accelerator.num_processes
        return Batches(self.stage, clips, seed, self.batch_size, rounds, rank, processes)

    def _agree(self, elapsed: float, signal: int) -> list[float]:
        """Processes must stop at the same step, so all take the largest time and signal."""
        if self.accelerator.num_processes == 1:
            return [elapsed, signal]
        own = torch.tensor([[elapsed, signal]], device=self.accelerator.device)
        return self.accelerator.gather(own).amax(0).tolist()

    def _log(self, recent: list[dict[str, float]]) -> float:
        means = {name: sum(losses[name] for losses in recent) / len(recent) for name in recent[0]}
        if self.monitor:
            spent = {"seconds": self.seconds, "processes": self.accelerator.num_processes}
            self.monitor.losses("train", self.step, means | spent)
        return means["loss"]

    def _progress_bar(self) -> tqdm:
        return tqdm(
            desc=self.stage.name,
            total=1,
            initial=min(1, self.progress),
            bar_format="{desc} {percentage:3.0f}%|{bar}| [{elapsed}<{remaining}{postfix}]",
            disable=not self.monitor,
            mininterval=0.2 if sys.stderr.isatty() else 30,
        )
