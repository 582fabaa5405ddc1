"""A user's solver that trains with optax. As a script, it saves runs for another process."""

import sys
from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax

import smdjax

FOREST = smdjax.instances.forest(discount=0.9)


class Fitted(smdjax.Solver):
    """Fits each pair's reward. It makes its own optimiser, so only its state holds optax."""

    rate: float = 0.1
    feature: Callable | None = smdjax.static(default=None)

    solves = ("discounted",)

    def optimizer(self):
        adam = optax.inject_hyperparams(optax.adam)(learning_rate=self.rate)
        return optax.chain(optax.clip(1.0), optax.MultiSteps(adam, 2).gradient_transformation())

    def cost(self, mdp):
        return mdp.pairs

    def init(self, key, mdp, iterations):
        weights = {0: jnp.zeros(mdp.pairs)}
        return weights, self.optimizer().init(weights), key

    def step(self, key, mdp, inner, done):
        weights, memory, own_key = inner
        own_key, noise_key = jax.random.split(own_key)
        reward = mdp.sample(key).reward + jax.random.normal(noise_key, (mdp.pairs,))
        target = self.feature(reward) if self.feature else reward
        updates, memory = self.optimizer().update({0: weights[0] - target}, memory, weights)
        return optax.apply_updates(weights, updates), memory, own_key

    def answer(self, mdp, inner, done):
        return smdjax.Answer(policy=jax.nn.softmax(inner[0][0].reshape(3, 2)))


def with_optax(rate=0.01, end=0.1, scale=1.0):
    schedule = optax.cosine_decay_schedule(0.3, 50, end)  # Its first call edits its closure.
    return smdjax.smd_sync(step_primal=optax.adam(rate), step_dual=schedule, scale_dual=scale)


def begun(solver):
    return smdjax.solve(jax.random.key(0), FOREST, solver, 90)


if __name__ == "__main__":
    smdjax.save_state(f"{sys.argv[1]}/fitted.npz", FOREST, begun(Fitted()))
    smdjax.save_state(f"{sys.argv[1]}/optax.npz", FOREST, begun(with_optax()))
