"""Any pytree goes into a file and comes back, and a run that holds one resumes."""

import collections
import dataclasses
import enum
import io
import json
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import smdjax
from smdjax._core.record import Record
from smdjax.io.trees import NotStored, arrays_of, describe, rebuild, with_arrays
from tests.io import own_solver
from tests.io.own_solver import FOREST, Fitted, with_optax

pytestmark = pytest.mark.both_versions

Side = enum.Enum("Side", "LEFT")


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Buffer:
    rows: jax.Array
    size: int = dataclasses.field(metadata={"static": True})


@jax.tree_util.register_pytree_node_class
class Layer:
    def __init__(self, weights, activation):
        self.weights, self.activation = weights, activation

    def tree_flatten(self):
        return [self.weights], self.activation

    @classmethod
    def tree_unflatten(cls, activation, children):
        return cls(*children, activation)


class Network(Record):
    layers: dict
    widths: tuple = smdjax.static()


def plain_tree():
    halves = jnp.array([1.5, -3e30], jnp.bfloat16)
    keys = jax.random.key(1), jax.random.split(jax.random.key(2, impl="rbg"))
    return Network({3: halves, 5: [None, keys], 8: {("a", 1): halves[0]}}, widths=(2, "wide"))


def foreign_tree(size=2):
    weights = jnp.arange(2.0)
    adam = optax.inject_hyperparams(optax.adam)(learning_rate=0.1)
    nodes = Buffer(weights, size), Layer(weights, jnp.tanh), collections.OrderedDict(b=weights)
    return optax.chain(optax.clip(1), adam).init(weights), nodes, {Side.LEFT: plain_tree()}


def through_a_file(tree, like=None):
    outline, arrays, _ = describe(tree)
    file = io.BytesIO()
    np.savez(file, **arrays)
    file.seek(0)
    return rebuild(json.loads(json.dumps(outline)), np.load(file, allow_pickle=False), like)


def assert_same(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert one.dtype == other.dtype and one.shape == other.shape and (one == other).all()


def test_records_containers_keys_and_narrow_floats_need_only_the_file():
    assert_same(through_a_file(plain_tree()), plain_tree())


def test_other_nodes_come_from_a_tree_of_the_same_form():
    tree = foreign_tree()
    assert_same(through_a_file(tree, jax.eval_shape(foreign_tree)), tree)
    with pytest.raises(NotStored, match="EmptyState"):
        through_a_file(tree)
    with pytest.raises(NotStored, match=r"Buffer of \(2,\)"):
        through_a_file(tree, foreign_tree(size=3))


def test_a_tree_s_arrays_fill_another_of_its_form():
    arrays = arrays_of(foreign_tree())
    assert {array.dtype.kind for array in arrays.values()} == set("fiu")
    assert_same(with_arrays(foreign_tree(), list(arrays.values())), foreign_tree())


def test_a_file_cannot_choose_what_is_imported():
    outline, arrays, _ = describe((np.array([print]),))
    assert outline == {"tuple": [{"object": "ndarray"}]} and not arrays
    with pytest.raises(NotStored):
        rebuild({"record": ["this", "Zen"], "fields": {}}, {})
    with pytest.raises(KeyError):
        rebuild({"record": ["smdjax.__main__", "Zen"], "fields": {}}, {})
    assert {"this", "smdjax.__main__"}.isdisjoint(sys.modules)


@pytest.fixture(scope="module")
def saved_elsewhere(tmp_path_factory):
    """Runs that another process saved, in which the user's class was in `__main__`."""
    folder = tmp_path_factory.mktemp("runs")
    subprocess.run([sys.executable, own_solver.__file__, folder], check=True)
    return folder


def assert_resumes(state, solver):
    unbroken = smdjax.solve(jax.random.key(0), FOREST, solver, 600)
    assert_same(smdjax.resume(FOREST, state, 510), unbroken)


def test_a_user_s_solver_resumes_with_its_optax_state(saved_elsewhere):
    assert_resumes(smdjax.load_state(saved_elsewhere / "fitted.npz", FOREST), Fitted())


def test_an_optimiser_and_a_schedule_are_given_again(saved_elsewhere):
    path, solver = saved_elsewhere / "optax.npz", with_optax()
    assert_resumes(smdjax.load_state(path, FOREST, solver=solver), solver)
    with pytest.raises(ValueError, match=r"a function as step_dual.*solver=\.\.\."):
        smdjax.load_state(path, FOREST)


@pytest.mark.parametrize(
    ("solver", "change"),
    [
        (with_optax(rate=0.02), "change in optimizer"),
        (with_optax(end=0.2), "change in step_dual"),
        (with_optax(scale=2.0), "change in scale_dual"),
        (smdjax.smd_sync(), "which had a function as step_dual"),
    ],
)
def test_another_solver_is_refused(saved_elsewhere, solver, change):
    with pytest.raises(ValueError, match=f"different solver.*{change}"):
        smdjax.load_state(saved_elsewhere / "optax.npz", FOREST, solver=solver)


def test_a_user_s_function_is_known_by_its_code(tmp_path):
    path = tmp_path / "run.npz"
    state = smdjax.init(jax.random.key(0), FOREST, Fitted(feature=lambda x: 2 * x), 90)
    smdjax.save_state(path, FOREST, state)
    same, other = Fitted(feature=lambda x: 2 * x), Fitted(feature=lambda x: 3 * x)
    assert smdjax.load_state(path, FOREST, solver=same).solver.feature is same.feature
    with pytest.raises(ValueError, match="change in the code of feature"):
        smdjax.load_state(path, FOREST, solver=other)
    assert smdjax.load_state(path, FOREST, solver=other, force=True).solver.feature(1) == 3
    with pytest.raises(ValueError, match="solver must be"):
        smdjax.load_state(path, FOREST, solver="smd")


def test_settings_that_follow_from_the_budget_may_differ(tmp_path):
    path, solver = tmp_path / "run.npz", smdjax.guided()
    state = smdjax.init(jax.random.key(0), FOREST, solver, 90)
    smdjax.save_state(path, FOREST, state)
    assert_same(smdjax.load_state(path, FOREST, solver=solver), state)
    with pytest.raises(ValueError, match="change in the method"):
        smdjax.load_state(path, FOREST, solver=smdjax.mdvi())
