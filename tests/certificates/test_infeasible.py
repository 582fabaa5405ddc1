"""`infeasible` is not claimed where the policies that meet the constraints pay for ever."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smdjax
from smdjax import Status
from smdjax.certificates.bounds import bound_policy
from smdjax.certificates.candidates import Goal
from smdjax.empirical.store import Samples, empty_store

KEY = jax.random.key(0)
FUEL, WALKS, DAYS_LOST = np.zeros((3, 3, 2))
FUEL[0, 1] = WALKS[0, 0] = DAYS_LOST[1] = 1


def trip(fuel, minimize=True):
    """From home, walking leads to a state that costs 1 for ever. Driving burns fuel, and ends."""
    moves = np.eye(3)[[[1, 2], [1, 1], [2, 2]]]
    costs = np.array([[1.0, 2], [1, 1], [0, 0]]) * (1 if minimize else -1)
    mdp = smdjax.from_arrays(
        moves, costs, layout="sas", total=True, terminal=[2], start=0, minimize=minimize
    )
    return smdjax.constrain(mdp, FUEL, at_most=fuel)


@pytest.mark.filterwarnings("ignore:the optimal total is unbounded")
@pytest.mark.parametrize("minimize", [True, False])
def test_the_optimum_is_then_infinite(minimize):
    mdp = trip(0, minimize)
    best = smdjax.optimum(mdp)
    assert best.feasible and best.value == (np.inf if minimize else -np.inf)
    assert (best.policy[0].tolist(), best.unbounded_state) == ([1, 0], 1)
    assert smdjax.solve(KEY, mdp, smdjax.exact(), 1).status == Status.UNBOUNDED
    halves = smdjax.optimum(smdjax.constrain(trip(0.5, minimize), WALKS, at_most=0.5))
    assert halves.feasible and halves.policy[0] == pytest.approx([0.5, 0.5])


@pytest.mark.parametrize("cost", [WALKS, DAYS_LOST])
def test_constraints_that_conflict_are_still_infeasible(cost):
    best = smdjax.optimum(smdjax.constrain(trip(0), cost, at_most=0.5))
    assert not best.feasible and best.unmet.all()


def test_a_certificate_proves_infeasibility_from_the_costs_alone():
    @jax.jit
    def is_disproved(mdp):
        pairs = jnp.tile(jnp.arange(mdp.pairs, dtype=jnp.int32), 500)
        drawn = mdp.sample(KEY, pairs)
        earned = jnp.column_stack([drawn.reward, drawn.costs])
        store = empty_store(mdp, 8).add(Samples(pairs, drawn.successor, earned, pairs >= 0))
        driving, price = jnp.array([0.0, 1, 1, 0, 1]), jnp.array([100.0])
        bounds, _ = bound_policy(mdp, store, driving, price, 0.05, jnp.full((4, 3), np.inf), 5)
        return Goal(0.1, 0.05, max_steps=5).is_disproved(mdp, bounds)

    # Walking breaks `max_steps`, and so earns less than that allows, but it meets the constraint.
    assert not is_disproved(trip(0.0)) and is_disproved(trip(-1.0))
