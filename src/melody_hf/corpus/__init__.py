"""Compose, render and caption a training corpus, reproducibly from a seed."""

from melody_hf.corpus.folder import write_corpus
from melody_hf.corpus.style import SYNTHESIZED, load_styles, select_styles

__all__ = ["SYNTHESIZED", "load_styles", "select_styles", "write_corpus"]
