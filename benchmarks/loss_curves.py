"""Draw the losses of a `melody-hf train` run of the `mini` preset, for docs/training.md.

python benchmarks/loss_curves.py OUT
"""

import argparse
import json
from pathlib import Path

from matplotlib.figure import Figure

PANELS = {
    "vae": ("VAE", "log_mel"),
    "semantic": ("Semantic", "descriptors"),
    "mulan": ("MuLan", "contrastive"),
    "lm": ("LM", "tokens"),
    "dpd": ("DPD", "velocity"),
}

parser = argparse.ArgumentParser(
    description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
)
parser.add_argument("run", type=Path)
parser.add_argument(
    "--output", type=Path, default=Path(__file__).parents[1] / "docs" / "images" / "losses.png"
)
args = parser.parse_args()

figure = Figure((13, 2.7), dpi=90, layout="tight")
for axes, (stage, (title, loss)) in zip(
    figure.subplots(1, len(PANELS)), PANELS.items(), strict=True
):
    records = [
        json.loads(line)
        for line in (args.run / "logs" / stage / "losses.jsonl").read_text().splitlines()
    ]
    for split, style in (("train", ".-"), ("validation", "o")):
        axes.plot(
            *zip(*((r["step"], r[loss]) for r in records if r["split"] == split), strict=True),
            style,
            label=split,
        )
    axes.set(title=f"{title}: {loss}", xlabel="step", ylim=(0, 1.05 * axes.get_ylim()[1]))
    axes.spines[["top", "right"]].set_visible(False)
figure.axes[0].legend(frameon=False)
figure.savefig(args.output)
