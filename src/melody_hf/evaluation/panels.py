"""26 prompts of the paper's demo page, and the forced choice in which a tagger must recognise what
was asked for.

A tagger calls nearly anything "Music", so its scores say little until it has to choose among labels
of one kind.
"""

from collections.abc import Sequence

import numpy as np

# Each prompt, and its AudioSet label.
PANELS = {
    "instruments": {
        "acoustic guitar": "Acoustic guitar",
        "cello": "Cello",
        "electric guitar": "Electric guitar",
        "flute": "Flute",
        "grand piano": "Piano",
        "harp": "Harp",
        "mandolin": "Mandolin",
        "maracas": "Maraca",
        "saxophone": "Saxophone",
        "trumpet": "Trumpet",
        "ukulele": "Ukulele",
        "violin": "Violin, fiddle",
        "xylophone": "Marimba, xylophone",
    },
    "genres": {
        "8 bit": "Video game music",
        "ambient": "Ambient music",
        "minimal house": "House music",
        "blues": "Blues",
        "country": "Country",
        "detroit techno": "Techno",
        "drum n bass": "Drum and bass",
        "folk": "Folk music",
        "hip hop": "Hip hop music",
        "jazz": "Jazz",
        "peruvian punk": "Punk rock",
        "reggae": "Reggae",
        "rock": "Rock music",
    },
}
PANEL_OF = {prompt: name for name, panel in PANELS.items() for prompt in panel}
PROMPTS = tuple(PANEL_OF)


def label_rank(
    prompt: str | None, probabilities: np.ndarray | None, labels: Sequence[str]
) -> int | None:
    """The rank, from 1, of the prompt's label in its panel, if the tagger has it. Ties lose."""
    if prompt is None or prompt not in PANEL_OF or probabilities is None:
        return None
    panel = PANELS[PANEL_OF[prompt]]
    if not set(panel.values()) <= set(labels):
        return None
    scores = dict(zip(labels, probabilities.mean(0), strict=True))
    return len(panel) - sum(bool(scores[label] < scores[panel[prompt]]) for label in panel.values())
