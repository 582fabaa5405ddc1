"""A gradient through a run is an error, never a silent zero, and a run beside one is harmless."""

import jax
import jax.numpy as jnp
import pytest
from jax import lax

import smdjax

pytestmark = pytest.mark.both_versions

KEY = jax.random.key(0)


def value(discount=0.9, step=0.1):
    mdp = smdjax.instances.forest(discount=0.9).with_discount(discount)
    return smdjax.solve(KEY, mdp, smdjax.smd_sync(step_primal=step), 600).values[0]


def value_of_a_closure(prize):
    mdp = smdjax.from_simulator(
        lambda key, state, action: (state, prize),
        states=1,
        actions=1,
        reward_range=(0, 1),
        discount=0.5,
    )
    return smdjax.solve(KEY, mdp, smdjax.smd_sync(), 10).values[0]


@pytest.mark.parametrize("transform", [jax.grad, jax.jacfwd, lambda f: jax.jit(jax.jacfwd(f))])
@pytest.mark.parametrize("function", [value, lambda step: value(step=step), value_of_a_closure])
def test_every_route_to_a_gradient_is_refused(transform, function):
    with pytest.raises(TypeError, match="no gradient through solve"):
        transform(function)(0.5)


@pytest.mark.parametrize(
    "constant",
    [
        lambda x: value(),
        lambda x: value(lax.stop_gradient(x)),
        lambda x: lax.stop_gradient(value(x)),
    ],
)
def test_a_run_that_the_gradient_does_not_pass_through_is_a_constant(constant):
    assert jnp.isclose(jax.grad(lambda x: x * constant(x))(0.9), value())
