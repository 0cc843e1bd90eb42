from melody_hf.models.lm.model import SemanticLM, SemanticLMConfig

__all__ = ["SemanticLM", "SemanticLMConfig"]
