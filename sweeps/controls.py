"""Answers that take no samples. An error that one of them reaches is no achievement."""

import functools
from typing import Any

import jax
import numpy as np
from scipy.special import softmax

import smdjax
from smdjax.running.scorers import of_policies
from smdjax.running.scoring import scorer

# With x = -sign(b), this y = softmax(-c / temperature) nearly solves a large `instances.game`.
_TEMPERATURE = 0.02


def errors(problem: Any, measure: str) -> dict[str, float]:
    """The `measure` of each control that has it."""
    with jax.enable_x64(True):
        if measure != "gap":
            return _of_policies(problem, measure)
        problem = jax.device_put(problem)
        points = _points(problem).items()
        return {name: float(smdjax.duality_gap(problem, point)) for name, point in points}


def _of_policies(mdp: smdjax.MDP, measure: str) -> dict[str, float]:
    """The myopic policy takes the best mean reward, which the paper assumes to be known."""
    table = jax.tree.map(np.asarray, mdp.table)
    reward = np.full((mdp.states, mdp.actions), -np.inf)
    reward[mdp.state, mdp.action] = np.bincount(table.pair, table.probability * table.reward)
    greedy = np.isclose(reward, reward.max(axis=1, keepdims=True), rtol=1e-9, atol=0)
    policies = np.array([a / a.sum(axis=1, keepdims=True) for a in (np.isfinite(reward), greedy)])
    scores = of_policies(mdp, policies)
    if measure not in scores:
        yardstick = scorer(mdp).reference()
        scores["loss"] = np.abs(yardstick.optimal - scores["value"])
        scores["relative_loss"] = yardstick.relative(scores["loss"])
    names = "the uniform policy", "the myopic policy"
    return dict(zip(names, scores[measure].tolist(), strict=True))


@functools.singledispatch
def _points(mdp: smdjax.MDP) -> dict[str, smdjax.Answer]:
    """Both players' strategies. The start is where the saddle methods begin."""
    occupancy = np.zeros((mdp.states, mdp.actions))
    occupancy[mdp.state, mdp.action] = 1 / mdp.pairs
    zeros = {"values": np.zeros(mdp.states), "multipliers": np.zeros(mdp.constraints)}
    return {"the start": smdjax.Answer(occupancy=occupancy, **zeros)}


@_points.register
def _game_points(game: smdjax.Game) -> dict[str, smdjax.Answer]:
    b, c = np.asarray(game.b), np.asarray(game.c)
    return {
        "the start": smdjax.Answer(x=0 * b, y=softmax(0 * c)),
        "the closed form": smdjax.Answer(x=-game.radius * np.sign(b), y=softmax(-c / _TEMPERATURE)),
    }
