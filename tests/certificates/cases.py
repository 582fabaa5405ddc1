"""Problems that tempt a certificate to be wrong. They share one shape, and so one program."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

import smdjax

STATES, ACTIONS = 4, 2


def _step(moves, pay, chance, offset, key, state, action):
    first, second = jax.random.uniform(key, (2,))
    successor = (first >= moves[state, action, :-1]).sum(dtype=jnp.int32)
    return successor, offset + jnp.where(second < chance[state, action], pay[state, action], 0)


@dataclasses.dataclass
class Case:
    """Each pair pays `offset`, and with probability `chance` also `pay`, from 0 to `unit`."""

    P: np.ndarray
    pay: np.ndarray
    chance: np.ndarray
    discount: float
    offset: float = 0.0
    unit: float = 1.0

    def simulator(self):
        numbers = np.cumsum(self.P, axis=2), self.pay, self.chance, self.offset
        step = jax.tree_util.Partial(_step, *(jnp.asarray(x, float) for x in numbers))
        return smdjax.from_simulator(
            step,
            states=STATES,
            actions=ACTIONS,
            reward_range=(self.offset, self.offset + self.unit),
            discount=self.discount,
            start=0,
        )

    def values(self, policies):
        """Each policy's value from state 0, less the offset's, by a dense solve."""
        policies = np.asarray(policies, float)
        moves = np.einsum("...sa,sat->...st", policies, self.P)
        rewards = (policies * self.pay * self.chance).sum(axis=-1, keepdims=True)
        gamma = min(self.discount, 1 - 1e-9)
        values = np.linalg.solve(np.eye(STATES) - gamma * moves, rewards)[..., 0, 0]
        return values * (1 - gamma if self.discount == 1 else 1)

    def losses(self, policies):
        every = np.eye(ACTIONS)[np.indices([ACTIONS] * STATES).reshape(STATES, -1).T]
        return self.values(every).max() - self.values(policies)


def _blank(discount):
    """Every state stays where it is, and pays nothing."""
    P = np.repeat(np.eye(STATES)[:, None], ACTIONS, axis=1)
    return Case(P, np.zeros((STATES, ACTIONS)), np.ones((STATES, ACTIONS)), discount)


def random_rewards(discount=0.7, seed=0):
    rng, case = np.random.default_rng(seed), _blank(discount)
    case.P = rng.dirichlet(np.ones(STATES), (STATES, ACTIONS))
    case.pay[:], case.chance = 1, rng.uniform(0.4, 0.6, (STATES, ACTIONS))
    return case


def tied(discount=0.7):
    """Each state's actions are equal, but for a slight edge in state 0."""
    case = random_rewards(discount, seed=1)
    case.P[:, 1], case.chance[:, 1] = case.P[:, 0], case.chance[:, 0]
    case.chance[0, 1] += 0.02
    return case


def jackpot(chance=0.005, discount=0.9):
    """Action 1 pays less, but now and then reaches a state that no other pair leads to."""
    case = _blank(discount)
    case.P[0, 1, :2] = 1 - chance, chance
    case.pay[0, 0], case.pay[1] = 0.02, 1
    return case


def rare_reward(chance=0.004):
    """Action 1 is the better one, by a reward that a short run never sees."""
    case = _blank(0.5)
    case.P[:] = np.eye(STATES)[0]
    case.pay[0], case.chance[0, 1] = (chance / 4, 1), chance
    return case


def fork(discount=0.95):
    """State 0 chooses between two noisy states that last, so the values' errors decide."""
    case = _blank(discount)
    case.P[0] = np.eye(STATES)[1:3]
    case.pay[1:3], case.chance[1], case.chance[2] = 1, 0.5, 0.51
    return case


def one_state(*rewards, offset=0.0, unit=1.0):
    """Every pair leads to state 0, and each action pays its (size, chance), at the discount 0.9."""
    case = _blank(0.9)
    case.P[:] = np.eye(STATES)[0]
    (case.pay[:], case.chance[:]), case.offset = np.transpose(rewards), offset
    case.pay, case.unit = unit * case.pay, unit
    return case
