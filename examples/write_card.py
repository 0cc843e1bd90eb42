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
    "distill": ("Distillation", ["student"]),
    "widener": ("Widener", ["top", "side", "pan"]),
}


def training_table(logs: Path) -> str:
    rows, total = ["| Stage | Hours | Steps | Held-out losses |", "|---|---|---|---|"], 0.0
    for stage, (title, names) in STAGES.items():
        if not (path := logs / stage / "losses.jsonl").is_file():
            continue
        last = {line["split"]: line for line in map(json.loads, path.read_text().splitlines())}
        losses = ", ".join(f"`{name}` {last['validation'][name]:.3f}" for name in names)
        hours = last["train"]["seconds"] / 3600
        total += hours
        rows.append(f"| {title} | {hours:.2f} | {last['train']['step']:,} | {losses} |")
    return "\n".join([*rows, f"| All | {total:.1f} | | |", ""])


def with_table(card: str, name: str, table: str) -> str:
    before, _, after = re.split(rf"<!-- /?{name} -->\n", card)
    return f"{before}<!-- {name} -->\n{table}<!-- /{name} -->\n{after}"


if __name__ == "__main__":
    run, output = map(Path, sys.argv[1:])
    card = (SHIPPED / "melody-small" / "README.md").read_text(encoding="utf-8")
    card = with_table(card, "training", training_table(run / "pipeline" / "logs"))
    card = with_table(card, "credits", (run / "corpus" / "CREDITS.md").read_text(encoding="utf-8"))
    with replacing(output / "README.md") as draft:
        draft.write_text(card, encoding="utf-8")
