"""Write melody-small's card for a run of train_small.sh: python examples/write_card.py RUN OUT

It takes the shipped card, and writes its tables of training and of credits anew.
"""

import json
import re
import sys
from pathlib import Path

from melody_hf.files import replacing
from melody_hf.storage.layout import SHIPPED

STAGES = {
    "vae": ("Codec", ["magnitude", "log_mel"]),
    "semantic": ("Semantic tokenizer", ["descriptors"]),
    "mulan": ("MuLan", ["contrastive", "same_clip"]),
    "planner": ("Planner", ["header", "section"]),
    "lm": ("LM", ["tokens"]),
    "dpd": ("DPD", ["velocity"]),
    "distill": ("Distillation", ["student", "heard"]),
    "polish": ("Polishing", ["log_mel", "timbre"]),
    "widener": ("Widener", ["top", "side", "pan"]),
}


def last_lines(log: Path) -> dict[str, dict]:
    return {line["split"]: line for line in map(json.loads, log.read_text().splitlines())}


def training_table(pipelines: list[Path]) -> str:
    """Each of `pipelines` was trained on from the one before."""
    rows, total = ["| Stage | Core-hours | Steps | Held-out losses |", "|---|---|---|---|"], 0.0
    for stage, (title, names) in STAGES.items():
        logs = [pipeline / "logs" / stage / "losses.jsonl" for pipeline in pipelines]
        if not (runs := [last_lines(log) for log in logs if log.is_file()]):
            continue
        latest = {name: loss for run in runs for name, loss in run["validation"].items()}
        losses = ", ".join(f"`{name}` {latest[name]:.3f}" for name in names)
        hours = (
            sum(run["train"]["seconds"] * run["train"].get("processes", 1) for run in runs) / 3600
        )
        steps = sum(run["train"]["step"] for run in runs)
        total += hours
        rows.append(f"| {title} | {hours:.2f} | {steps:,} | {losses} |")
    return "\n".join([*rows, f"| All | {total:.1f} | | |", ""])


def with_table(card: str, name: str, table: str) -> str:
    before, _, after = re.split(rf"<!-- /?{name} -->\n", card)
    return f"{before}<!-- {name} -->\n{table}<!-- /{name} -->\n{after}"


if __name__ == "__main__":
    run, output = map(Path, sys.argv[1:])
    card = (SHIPPED / "melody-small" / "README.md").read_text(encoding="utf-8")
    pipelines = sorted(run.glob("pipeline*"), key=lambda path: (len(path.name), path.name))
    card = with_table(card, "training", training_table(pipelines))
    card = with_table(card, "credits", (run / "corpus" / "CREDITS.md").read_text(encoding="utf-8"))
    with replacing(output / "README.md") as draft:
        draft.write_text(card, encoding="utf-8")
