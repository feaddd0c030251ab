"""The moves that a household with its own step may list, under the name by which the manual gives them."""

from jaxhet.stages.moves import Choose, Merge, Move, Save, Switch

__all__ = ["Choose", "Merge", "Move", "Save", "Switch"]
