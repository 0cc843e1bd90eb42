from melody_hf.models.dpd.model import DualPathDiffusionModel

__all__ = ["DualPathDiffusionModel"]
