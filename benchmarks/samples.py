"""Make the README's samples and its spectrogram: seed 0 and the default settings, whatever comes
out.

python benchmarks/samples.py
"""

from pathlib import Path

import torch

from melody_hf import MeLoDyPipeline
from melody_hf.audio.read import Audio
from melody_hf.demo.picture import spectrogram

DOCS = Path(__file__).parents[1] / "docs"
PROMPTS = (
    "jazz piano",
    "sad cello and piano",
    "lo-fi hip hop",
    "epic orchestral trailer",
    "reggae with saxophone",
)
STEREO = {"sample_rate": 48_000, "channels": 2}

pipe = MeLoDyPipeline.from_pretrained("melody-small")
(DOCS / "samples").mkdir(exist_ok=True)
for prompt in PROMPTS:
    music = pipe(prompt, generator=torch.Generator().manual_seed(0), **STEREO)
    music.save(DOCS / "samples" / f"{prompt.replace(' ', '-')}.mp3")
    if prompt == PROMPTS[0]:
        picture = spectrogram(Audio(samples=music.audios[0], sample_rate=music.sample_rate))
        picture.quantize(128).save(DOCS / "images" / "jazz-piano.png", optimize=True)

piece = pipe("bossa nova with flute", 36, generator=torch.Generator().manual_seed(0), **STEREO)
piece.save(DOCS / "samples" / "bossa-nova.mp3")
piece.plans[0].save(DOCS / "samples" / "bossa-nova.toml")
