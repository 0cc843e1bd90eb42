"""Compose, render and caption a training corpus, reproducibly from a seed."""

from melody_hf.corpus.folder import write_corpus
from melody_hf.corpus.sources.gather import gather_sources
from melody_hf.corpus.style import SYNTHESIZED, load_styles, select_styles

write_pieces = write_corpus  # its other documented name

__all__ = [
    "SYNTHESIZED",
    "gather_sources",
    "load_styles",
    "select_styles",
    "write_corpus",
    "write_pieces",
]
