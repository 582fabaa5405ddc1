"""What is solved: MDPs, as tables or simulators and with or without constraints, and games."""

from smdjax.problems.base import Problem
from smdjax.problems.game import Game
from smdjax.problems.mdp import MDP

__all__ = ["MDP", "Game", "Problem"]
