"""Does the quick setting of the MP3 encoder sound worse than its default?

    pip install zimtohrli
    python benchmarks/mp3.py --music FOLDER...

Zimtohrli predicts a listener's score, from 1 to 5, for a copy against its original. It hears the
first channel of six new clips, and of up to ten of the folders' stereo Ogg files.
"""

import itertools
import tempfile
from pathlib import Path

import numpy as np
from editing import PROMPTS, excerpts
from harness import load_pipeline, make_parser, report, seeded
from zimtohrli import mos_from_signals

from melody_hf.audio import mp3
from melody_hf.audio.channels import with_channels
from melody_hf.audio.read import Audio, load_audio
from melody_hf.audio.resample import resample
from melody_hf.audio.write import write_audio

FORMATS = {"48k-stereo": (48_000, 2), "44k-mono": (44_100, 1), "24k-mono": (24_000, 1)}
QUALITIES = {"ours": mp3.QUALITY, "the default": 5}
SECONDS, JUDGES_RATE = 5, 48_000


def score(clip: Audio, rate: int, channels: int) -> float:
    samples = 0.8 * resample(with_channels(clip.samples, channels), clip.sample_rate, rate)
    with tempfile.TemporaryDirectory() as folder:
        write_audio(path := Path(folder) / "clip.mp3", samples, rate)
        pair = samples, load_audio(path).samples
    return mos_from_signals(*(resample(each[0], rate, JUDGES_RATE) for each in pair))


def main() -> None:
    parser = make_parser(__doc__, FORMATS)
    parser.add_argument("--music", type=Path, nargs="*", default=[])
    args = parser.parse_args()
    out = load_pipeline(args.model)(list(PROMPTS), SECONDS, generator=seeded(0))
    clips = [Audio(samples, out.sample_rate) for samples in out.audios]
    clips += [clip.excerpt(0, SECONDS) for clip, _ in itertools.islice(excerpts(args.music), 10)]
    for form, (name, quality) in itertools.product(args.only, QUALITIES.items()):
        mp3.QUALITY = quality
        scores = [score(clip, *FORMATS[form]) for clip in clips]
        report(f"{form}, {name}", f"mean {np.mean(scores):.3f}, lowest {min(scores):.3f}")


if __name__ == "__main__":
    main()
