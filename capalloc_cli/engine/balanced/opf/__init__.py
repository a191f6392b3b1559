"""The paper's optimal power flow (3), with its sigmoid switches."""

from capalloc_cli.engine.balanced.opf.problem import Opf, OpfSolution, Switches
from capalloc_cli.engine.balanced.opf.sigmoid import CLOSED, FREE, OPEN

__all__ = ["CLOSED", "FREE", "OPEN", "Opf", "OpfSolution", "Switches"]
