"""How much of the sound do the tokens tell? python benchmarks/tokens.py FOLDER

Clusters each front end's descriptors of 600 excerpts, and predicts a frame's spectrum linearly from
its token. The figure is the share of the variance explained in 100 further excerpts, after each
excerpt's own mean spectrum is taken out: that is timbre, which DPD has from the prompt.
"""

import sys
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F

from melody_hf.audio import descriptors, registers
from melody_hf.audio.channels import to_mono
from melody_hf.audio.loudness import gain_to_working_level
from melody_hf.audio.read import load_audio
from melody_hf.models.codebook import nearest
from melody_hf.models.codecs.spectral import compressed_magnitudes
from melody_hf.training.kmeans import fit_centres

FITTED, SCORED, LENGTH, VOCABULARY = 600, 100, 96_000, 1024


def excerpts(folder: Path) -> torch.Tensor:
    found = []
    for path in sorted(folder.glob("*.ogg")):
        mono = to_mono(load_audio(path))[240_000:][:LENGTH]
        if len(mono) == LENGTH:
            found.append(mono * np.float32(gain_to_working_level(mono)))
        if len(found) == FITTED + SCORED:
            return torch.from_numpy(np.stack(found))
    raise SystemExit(f"{folder} needs {FITTED + SCORED} Ogg files of at least 14 s.")


def explained(states: torch.Tensor, streams: int, spectra: torch.Tensor) -> float:
    split, columns = len(states) * FITTED // (FITTED + SCORED), []
    for part in states.chunk(streams, -1):
        batches = (part[torch.randint(split, (8192,))] for _ in range(31))
        centres = fit_centres(batches.__next__, VOCABULARY // streams, 30, torch.Generator())
        columns.append(F.one_hot(nearest(part, centres), len(centres)).float())
    x = torch.cat(columns, -1)
    gram = x[:split].T @ x[:split] + 5 * torch.eye(VOCABULARY)
    errors = x[split:] @ torch.linalg.solve(gram, x[:split].T @ spectra[:split]) - spectra[split:]
    return float(1 - errors.square().mean() / spectra[split:].square().mean())


if __name__ == "__main__":
    torch.manual_seed(0)
    batches = excerpts(Path(sys.argv[1])).split(4)
    spectra = torch.cat([compressed_magnitudes(x).unflatten(1, (-1, 4)).mean(2) for x in batches])
    spectra = (spectra - spectra.mean(1, keepdim=True)).flatten(0, 1)
    for front_end, streams in ((descriptors, 1), (registers, 1), (registers, registers.STREAMS)):
        states = torch.cat([front_end.describe(front_end.analyse(x)) for x in batches])
        share = explained(states.flatten(0, 1), streams, spectra)
        print(f"{front_end.__name__}, {streams} streams: {share:.2f}")
