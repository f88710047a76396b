"""Plans as TOML files."""

from agent.plan_file.reading import draft_of, load_draft, load_plan
from agent.plan_file.writing import write_plan

__all__ = ["draft_of", "load_draft", "load_plan", "write_plan"]
