"""A user's folder or Hub data set in, a prepared data set out."""

from melody_hf.data.dataset import PreparedDataset
from melody_hf.data.preparation import open_dataset, prepare
from melody_hf.data.update import Report

__all__ = ["PreparedDataset", "Report", "open_dataset", "prepare"]
