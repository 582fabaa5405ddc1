"""Building a problem and solving it is one program, with no callback, that can be serialised."""

import jax
import numpy as np
import pytest

import smdjax
from tests.examples import random_mdp

pytestmark = pytest.mark.both_versions

SEED = jax.random.PRNGKey(0)


def restored(function, *args):
    exported = jax.export.export(jax.jit(function), platforms=["cpu", "cuda"])(*args)
    return jax.export.deserialize(exported.serialize()).call


@pytest.mark.parametrize(("states", "branching"), [(5, 3), (12, 3)])
def test_a_garnet_built_in_the_program_is_the_one_that_the_host_builds(states, branching):
    def table(seed):
        made = smdjax.instances.garnet(seed, states, 9, branching, costs=1).table
        return made.successor, made.probability, made.reward, made.costs, made.sampler.alias

    for traced, plain in zip(restored(table, SEED)(SEED), table(SEED), strict=True):
        np.testing.assert_allclose(traced, plain, rtol=1e-6)


@pytest.mark.parametrize("name", ["smd", "smd-sync"])
def test_solving_a_traced_table_survives_serialising(name):
    def values(seed, P, R):
        mdp = smdjax.from_arrays(P, R, layout="sas", discount=0.8)
        return smdjax.solve(seed, mdp, smdjax.method(name), 600).values

    arrays = SEED, *random_mdp(0)[1:]
    np.testing.assert_allclose(restored(values, *arrays)(*arrays), values(*arrays), atol=1e-4)
