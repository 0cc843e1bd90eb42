from melody_hf.models.planner.model import Planner, PlannerConfig

__all__ = ["Planner", "PlannerConfig"]
