import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import smdjax
from smdjax._core.workarounds import kernels
from smdjax.sampling.alias import alias_table
from smdjax.sampling.draws import bulk_keys, fresh_keys, spaced_keys

pytestmark = pytest.mark.both_versions

KEY = jax.random.key(0)
only_old = pytest.mark.skipif(jax.__version_info__ >= (0, 11), reason="later versions need no help")


def test_the_staged_forms_draw_the_same_numbers():
    keys, table = fresh_keys(KEY, (1000,)), alias_table(np.arange(9), labels=np.arange(9) - 4)
    assert (jax.jit(lambda key: bulk_keys(key, (1000,)))(KEY) == keys).all()
    assert (spaced_keys(KEY, 7, 3, 300) == jax.random.split(KEY, 1000)[7:907:3]).all()
    staged = jax.jit(lambda keys: table.draw_many(keys, 0, 9))(keys)
    np.testing.assert_array_equal(staged, table.draw_labelled(keys, 0, 9))


def test_a_kernel_computes_what_the_plain_loop_does():
    def turn(i, carry):
        large, small = carry
        noise = jax.random.normal(jax.random.fold_in(KEY, i), large.shape)
        return jnp.tanh(large) + noise, kernels.add_at(small, np.array([1, 1, 0]), large[:3])

    def loop(unused, carry):
        return lax.fori_loop(0, 3, turn, carry)[0]

    carry = jnp.ones(300_000), jnp.ones(2)
    fused = jax.jit(lambda *args: kernels.as_one_kernel(loop, *args))(jnp.ones(3), carry)
    np.testing.assert_allclose(fused, loop(None, carry), atol=1e-5)


def lowered(name, step=None):
    mdp = smdjax.instances.forest()
    if step is not None:
        mdp = smdjax.from_simulator(step, states=3, actions=2, reward_range=(0, 1), discount=0.5)
    return jax.jit(lambda key: smdjax.solve(key, mdp, smdjax.method(name), 99)).lower(KEY).as_text()


@only_old
@pytest.mark.parametrize(("name", "count"), [("smd", 2), ("smd-sync", 1), ("wang-lp", 1)])
def test_loops_are_kernels_inside_a_users_jit(name, count):
    assert lowered(name).count("xla_cpu_small_call") == count


@only_old
def test_a_simulator_that_no_kernel_can_hold_is_warned_of_once(monkeypatch, recwarn):
    monkeypatch.delenv("XLA_FLAGS")
    kernels._warn_once.cache_clear()
    for shift in (0, 1):
        lowered("smd", lambda key, s, a, k=shift: (jax.random.permutation(key, 3)[k], 0.5))
    assert sum("XLA_FLAGS" in str(warning.message) for warning in recwarn) == 1
