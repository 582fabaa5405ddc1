"""Total-reward problems whose episodes are long."""

import jax.numpy as jnp
import numpy as np

import smdjax


def secretary(candidates=1000):
    """The state is the candidate's number, doubled, plus 1 if she is the best so far."""
    end = 2 * candidates

    def interview(state, hires, is_best):
        seen = state // 2 + 1
        is_over = (hires == 1) | (seen == candidates)
        prize = jnp.where(is_over & (state % 2 == 1), seen / candidates, 0.0)
        return jnp.where(is_over, end, 2 * seen + is_best), prize

    def chances(state, hires):
        best = 1 / (state // 2 + 2)
        return jnp.array([1 - best, best])

    return smdjax.from_model(
        interview, states=end + 1, actions=2, events=2, probabilities=chances, start=1,
        terminal=lambda state: state == end, total=True,
    )  # fmt: skip


def pig(goal=100):
    """Solitaire Pig, in the fewest turns. The state is the score and the turn's total."""
    states = np.array([(s, t) for s in range(goal) for t in range(goal - s)] + [(goal, 0)])

    def play(state, holds, die):
        score, turn = state
        rolled = jnp.where(die == 0, jnp.array([score, 0]), jnp.array([score, turn + die + 1]))
        following = jnp.where(holds == 1, jnp.array([score + turn, 0]), rolled)
        wins = following.sum() >= goal
        is_turn_over = wins | (holds == 1) | (die == 0)
        return jnp.where(wins, jnp.array([goal, 0]), following), 1.0 * is_turn_over

    return smdjax.from_model(
        play, states=states, actions=2, events=6, probabilities=np.full(6, 1 / 6),
        start=states[0], terminal=lambda state: state[0] == goal, total=True, minimize=True,
    )  # fmt: skip
