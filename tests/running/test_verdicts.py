import numpy as np
import pytest

import smdjax
from smdjax import Status
from smdjax.loop.solver import Answer
from smdjax.running import verdicts


def constrained(costs, at_most):
    """One state at discount 0, so that a level is the mean cost of the action."""
    mdp = smdjax.from_arrays(np.ones((1, 3, 1)), np.zeros((1, 3)), layout="sas", discount=0)
    return smdjax.constrain(mdp, np.array([costs]), at_most=at_most)


@pytest.mark.parametrize(
    ("costs", "threshold", "within", "past"),
    [
        ([0, 1, 2], 1, 1.005, 1.02),
        ([1000, 1001, 1002], 1001, 1001.005, 1001.02),
        ([0, 1e-9, 2e-9], 1e-9, 1.005e-9, 1.02e-9),
        ([-1, 1, 1e9], 0, 1e-4, 0.01),
        ([-1e9, 1, 2], 1, 1.005, 1.02),
    ],
)
def test_no_offset_scale_or_outlier_hides_a_broken_constraint(costs, threshold, within, past):
    mdp = constrained(costs, threshold)
    assert [verdicts.broken(mdp, [level])[0] for level in (within, past)] == [False, True]


@pytest.mark.parametrize(
    ("low", "high", "status"),
    [(1.1, 2, Status.INFEASIBLE), (0.9, 2, Status.UNCERTIFIED), (0.8, 1.1, Status.OK)],
)
def test_a_given_policy_is_infeasible_only_with_proof(low, high, status):
    assert verdicts.judge_policy(constrained([0, 1, 2], 1), [low], [high])[0] == status


def test_what_the_table_knows_is_added_to_a_message_or_warned_of():
    mdp, exact = constrained([1, 2, 3], 0.5), {"unmet": np.array([True])}
    message = verdicts.explained(mdp, Answer(), exact, Status.UNCERTIFIED, "too few")
    assert message.startswith("too few; no policy can meet")
    with pytest.warns(UserWarning, match="no policy can meet"):
        assert verdicts.explained(mdp, Answer(), exact, Status.OK, "") == ""
