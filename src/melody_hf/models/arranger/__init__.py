from melody_hf.models.arranger.model import Arranger, ArrangerConfig

__all__ = ["Arranger", "ArrangerConfig"]
