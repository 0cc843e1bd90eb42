"""Move a run of train_base.sh to another machine, by way of the repository.

python examples/carry_stages.py keep RUN weights/melody-base
python examples/carry_stages.py restore RUN weights/melody-base

`keep` stores each finished stage's model in fp16, with its log. `restore` starts a run that goes on
after those stages.
"""

import argparse
import shutil
from pathlib import Path

import torch
from diffusers import ConfigMixin

import melody_hf
from melody_hf import MeLoDyPipeline
from melody_hf.storage.layout import has_pipeline, read_json
from melody_hf.storage.loading import load_text_encoder
from melody_hf.training.all_stages import SHARES

COMPONENTS = {stage.name: stage.components[0] for stage in SHARES}


def keep(run: Path, store: Path) -> None:
    pipe = MeLoDyPipeline.from_pretrained(run / "pipeline", dtype=torch.float16)
    for stage, component in COMPONENTS.items():
        if (run / "done" / stage).exists():
            model = pipe.components[component]
            if isinstance(model, ConfigMixin):  # which would record the folder that it came from
                model.register_to_config(_name_or_path=component)
            model.save_pretrained(store / component)
            shutil.copy(run / "pipeline/logs" / stage / "losses.jsonl", store / component)


def restore(run: Path, store: Path) -> None:
    if has_pipeline(run / "pipeline"):
        raise SystemExit(f"{run} holds a run already. Name a new folder.")
    pipe = MeLoDyPipeline.from_preset("base")
    pipe.register_modules(**load_text_encoder(pipe.mulan.config.text_encoder_name))
    kept = {stage: store / name for stage, name in COMPONENTS.items() if (store / name).is_dir()}
    for folder in kept.values():
        config = read_json(folder / "config.json")
        kind = getattr(melody_hf, config.get("_class_name") or config["architectures"][0])
        pipe.register_modules(**{folder.name: kind.from_pretrained(folder).float()})
    pipe.save_pretrained(run / "pipeline")
    (run / "done").mkdir(exist_ok=True)
    for stage, folder in kept.items():
        (logs := run / "pipeline/logs" / stage).mkdir(parents=True)
        shutil.copy(folder / "losses.jsonl", logs)
        (run / "done" / stage).touch()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("action", choices=["keep", "restore"])
    parser.add_argument("run", type=Path)
    parser.add_argument("store", type=Path)
    args = parser.parse_args()
    (keep if args.action == "keep" else restore)(args.run, args.store)
