"""examples/write_card.py."""

import json
import runpy
import sys
from pathlib import Path

import pytest

from melody_hf.storage import layout

SCRIPT = Path(__file__).parents[2] / "examples" / "write_card.py"
CARD = "A\n<!-- training -->\n{}<!-- /training -->\nB\n<!-- credits -->\n{}<!-- /credits -->\n"
TABLE = """\
| Stage | Trained on | Hours | Steps | Held-out losses |
|---|---|---|---|---|
| Codec | A CPU thread | 2.00 | 2,000 | `own` 0.250 |
| LM | A GPU | 0.50 | 2,000 | `own` 0.250 |
| DPD | A GPU | 0.25 | 2,000 | `own` 0.250 |
| All | A CPU thread | 2.00 | | |
| All | A GPU | 0.75 | | |
"""


def write(name, text):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text)


def test_the_card_has_each_logs_last_figures_and_every_corpus_credits(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(layout, "SHIPPED", tmp_path)
    monkeypatch.setattr(sys, "argv", ["write_card.py", "run", ".", "--gpu", "lm", "dpd"])
    write("melody-base/README.md", CARD.format("old\n", "old\n"))
    with pytest.raises(SystemExit, match="holds no logs"):
        runpy.run_path(SCRIPT, run_name="__main__")
    for stage, seconds in {"vae": 7200, "lm": 1800, "dpd": 900}.items():
        lines = []
        for share in (0.5, 1):
            step = {"step": int(2000 * share), "loss": 9}
            lines += [{"split": "train", **step, "seconds": seconds * share, "processes": 1}]
            lines += [{"split": "validation", **step, "own": 0.25 / share}]
        write(f"run/pipeline/logs/{stage}/losses.jsonl", "\n".join(map(json.dumps, lines)))
    write("run/excerpts/CREDITS.md", "head\npiano\ndrums\n")
    write("run/scores/CREDITS.md", "head\ndrums\nhymns\n")
    runpy.run_path(SCRIPT, run_name="__main__")
    assert Path("README.md").read_text() == CARD.format(TABLE, "head\npiano\ndrums\nhymns\n")
