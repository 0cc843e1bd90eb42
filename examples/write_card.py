"""Write melody-base's card for a run of train_base.sh.

python examples/write_card.py RUN OUT --gpu lm dpd

It takes the shipped card, and writes its tables of training and of credits anew, as OUT/README.md.
"""

import argparse
import json
import re
from collections.abc import Collection
from pathlib import Path

from melody_hf.files import replacing
from melody_hf.storage.layout import SHIPPED

STAGES = {
    "vae": "Codec",
    "semantic": "Semantic tokenizer",
    "mulan": "MuLan",
    "arranger": "Arranger",
    "lm": "LM",
    "dpd": "DPD",
    "distill": "Distillation",
    "polish": "Polishing",
    "planner": "Planner",
    "widener": "Widener",
}
NO_LOSSES = ("split", "step", "loss")  # the last is the weighted sum of the others


def training_table(logs: Path, on_gpu: Collection[str]) -> str:
    """A log's last lines are those of the run that made the weights, with all its resumes."""
    rows = ["| Stage | Trained on | Hours | Steps | Held-out losses |", "|---|---|---|---|---|"]
    totals: dict[str, float] = {}
    for stage, title in STAGES.items():
        if not (log := logs / stage / "losses.jsonl").is_file():
            print(f"{title} is left out, since there is no {log}.")
            continue
        last = {line["split"]: line for line in map(json.loads, log.read_text().splitlines())}
        trained, held_out = last["train"], last["validation"]
        losses = [f"`{name}` {held_out[name]:.3f}" for name in held_out if name not in NO_LOSSES]
        device = "A GPU" if stage in on_gpu else "A CPU thread"
        hours = trained["seconds"] * trained["processes"] / 3600
        totals[device] = totals.get(device, 0) + hours
        cells = title, device, f"{hours:.2f}", f"{trained['step']:,}", ", ".join(losses)
        rows.append(f"| {' | '.join(cells)} |")
    if not totals:
        raise SystemExit(f"{logs} holds no logs. Name the folder of a run of train_base.sh.")
    rows += [f"| All | {device} | {hours:.2f} | | |" for device, hours in totals.items()]
    return "\n".join(rows)


def credits_table(run: Path) -> str:
    """The rows of all the run's corpora, each once."""
    tables = [path.read_text(encoding="utf-8") for path in sorted(run.glob("*/CREDITS.md"))]
    if not tables:
        raise SystemExit(f"{run} holds no corpus with a CREDITS.md, and the card needs them.")
    return "\n".join(dict.fromkeys(row for table in tables for row in table.splitlines()))


def with_table(card: str, name: str, table: str) -> str:
    before, _, after = re.split(rf"<!-- /?{name} -->\n", card)
    return f"{before}<!-- {name} -->\n{table}\n<!-- /{name} -->\n{after}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("run", type=Path)
    parser.add_argument("output", type=Path)
    parser.add_argument(
        "--gpu", nargs="+", default=[], choices=STAGES, help="the stages that ran on a GPU"
    )
    args = parser.parse_args()
    card = (SHIPPED / "melody-base" / "README.md").read_text(encoding="utf-8")
    card = with_table(card, "training", training_table(args.run / "pipeline" / "logs", args.gpu))
    card = with_table(card, "credits", credits_table(args.run))
    with replacing(args.output / "README.md") as draft:
        draft.write_text(card, encoding="utf-8")
