import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

import smdjax
from tests.io.dense import assert_same_mdp, optimal_values, random_arrays, values

pytestmark = pytest.mark.both_versions

P, R = random_arrays(2)
MEAN = (P * R).sum(axis=2)


def objects(matrices):
    array = np.empty(len(matrices), object)
    array[:] = matrices
    return array


LAYOUTS = [
    (None, lambda x: x),
    ("sas", lambda x: x.tolist()),
    ("[s, a, s']", jnp.asarray),
    ("sas", sparse.coo_array),
    ("sas", lambda x: [sparse.csr_array(block) for block in x]),
    ("ass", lambda x: x.transpose(1, 0, 2)),
    ("ass", lambda x: tuple(sparse.csr_matrix(x[:, a]) for a in range(3))),
    ("ass", lambda x: objects([sparse.csr_matrix(x[:, a]) for a in range(3)])),
    ("ass", lambda x: [x[:, 0], sparse.csc_array(x[:, 1]), sparse.dok_array(x[:, 2])]),
    ("as's", lambda x: x.transpose(1, 2, 0)),
    ("as's", lambda x: [sparse.csr_array(x[:, a].T) for a in range(3)]),
    ("flat", lambda x: x.reshape(12, 4)),
    (None, lambda x: sparse.csr_array(x.reshape(12, 4))),
    ("sas", lambda x: sparse.csr_array(x.reshape(12, 4))),
]


@pytest.mark.parametrize(("layout", "arrange"), LAYOUTS)
def test_every_layout_gives_the_same_values(layout, arrange):
    for rewards in (arrange(R), MEAN, sparse.csr_array(MEAN)):
        mdp = smdjax.from_arrays(arrange(P), rewards, layout=layout, discount=0.9)
        assert values(mdp) == pytest.approx(optimal_values(P, MEAN))


def test_rewards_by_state_and_by_row():
    by_state = smdjax.from_arrays(P, MEAN[:, 0], discount=0.9)
    assert values(by_state) == pytest.approx(optimal_values(P, MEAN[:, :1]))
    by_row = smdjax.from_arrays(P.reshape(12, 4), MEAN.ravel(), discount=0.9)
    assert_same_mdp(by_row, smdjax.from_arrays(P, MEAN, discount=0.9))


def test_names_serve_the_start_the_terminal_states_and_messages():
    names = {"state_names": ["a", "b", "c", "NA"], "action_names": ["x", "y", "z"]}
    mdp = smdjax.from_arrays(
        P, R, discount=0.9, start={"b": 0.25, "c": 0.75}, terminal="NA", **names
    )
    assert mdp.start.tolist() == [0, 0.25, 0.75, 0]
    assert mdp.terminal.tolist() == [False, False, False, True]
    with pytest.raises(ValueError, match="state b, action z has the reward nan"):
        smdjax.from_arrays(
            P, np.where(np.arange(12).reshape(4, 3) == 5, np.nan, 0), discount=0.9, **names
        )


def test_named_costs_can_be_limited():
    mdp = smdjax.from_arrays(P, MEAN, discount=0.9, costs={"fuel": R, "time": np.ones(4)})
    uniform = np.full((4, 3), 1 / 3)
    found = smdjax.evaluate(smdjax.constrain(mdp, ["time", "fuel"], at_most=99), uniform)
    assert found.levels == pytest.approx([10, found.value])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"R": MEAN.T}, r"R has the shape \(3, 4\).*pass R\.T"),
        ({"R": np.full((4, 3), np.inf)}, "state 0, action 0 has the reward inf"),
        ({"R": [["a"] * 3] * 4}, "R must hold real numbers"),
        ({"R": None}, "R must hold real numbers"),
        ({"P": -P}, "state 0, action 0 has the probability -"),
        ({"P": P * np.nan}, "has the probability nan"),
        ({"P": P + 0j}, "real numbers, not complex"),
        ({"P": [[0.5, 0.5], [1]]}, "P is ragged"),
        ({"P": P[0, 0]}, "2 or 3 axes"),
        ({"P": np.zeros((0, 0))}, "none of them empty"),
        ({"P": [sparse.eye(2), sparse.eye(3)]}, "must have one shape"),
        ({"P": sparse.coo_array((10**12, 10**12)), "layout": "flat"}, "and the maximum is"),
        ({"layout": "ass"}, "does not fit the layout"),
        ({"layout": "saa"}, "unknown layout 'saa'"),
        ({"layout": "pairs"}, "state_indices and action_indices"),
        ({"available": np.ones((3, 4))}, "available has the shape"),
        ({"available": np.zeros((4, 3))}, "state 0 has no available action"),
        ({"terminal": [4]}, "terminal state 4"),
        ({"terminal": range(4)}, "every state is terminal"),
        ({"state_names": "abc"}, "3 state_names"),
        ({"action_names": "aab"}, "'a' more than once"),
        ({"discount": 1.5}, "discount"),
        ({"start": [0.5, 0.2, 0, 0]}, "sum to 0.7"),
    ],
)
def test_bad_arguments_name_their_cause(changes, message):
    with pytest.raises(ValueError, match=message):
        smdjax.from_arrays(**{"P": P, "R": MEAN, "discount": 0.9, **changes})


def test_traced_arrays_agree_with_concrete_ones():
    mask = np.arange(12).reshape(4, 3) != 4

    def best(P, R, discount):
        options = {"layout": "ass", "available": mask, "terminal": [2], "costs": {"fuel": R}}
        return smdjax.optimum(smdjax.from_arrays(P, R, discount=discount, **options)).values

    pairs = [[x.transpose(1, 0, 2) for x in random_arrays(seed)] for seed in (3, 4)]
    batched = jax.jit(jax.vmap(best))(*np.stack(pairs, axis=1), jnp.array([0.5, 0.9]))
    np.testing.assert_allclose(batched, [best(*pairs[0], 0.5), best(*pairs[1], 0.9)], atol=1e-9)


@pytest.mark.x64
def test_a_sparse_table_stays_sparse_under_traced_rewards():
    def build(R):
        return smdjax.from_arrays(sparse.csr_array(P.reshape(12, 4)), R, discount=0.9)

    assert_same_mdp(jax.jit(build)(MEAN), build(MEAN))


def test_a_bad_traced_row_fails_only_its_own_run():
    def status(P):
        mdp = smdjax.from_arrays(P, MEAN, discount=0.9)
        return smdjax.solve(jax.random.key(0), mdp, smdjax.method("q-learning"), 1200).status

    found = jax.jit(jax.vmap(status))(np.stack([P, 1.075 * P]))
    assert found.tolist() == [smdjax.Status.OK, smdjax.Status.NON_FINITE]


def test_float32():
    with jax.enable_x64(False):
        mdp = smdjax.from_arrays(P, R, discount=0.9)
        assert mdp.table.probability.dtype == np.float32
        assert values(mdp) == pytest.approx(optimal_values(P, MEAN), rel=1e-4)


def test_the_order_of_r_and_matlab_has_a_layout():
    expected = smdjax.from_arrays(P, R, discount=0.9)
    for layout in (None, "ss'a", "ssa"):
        mdp = smdjax.from_arrays(P.swapaxes(1, 2), R.swapaxes(1, 2), layout=layout, discount=0.9)
        assert_same_mdp(mdp, expected)


def test_a_wrong_layout_says_which_axis_to_move():
    cube, rewards = random_arrays(0, states=3)
    with pytest.raises(ValueError, match=r"sums to 1 along its axis 1.*\"ss'a\" for"):
        smdjax.from_arrays(cube.swapaxes(1, 2), rewards, layout="sas", discount=0.9)
    with pytest.raises(ValueError, match=r"sums to 1 along its axis 0.*moveaxis"):
        smdjax.from_arrays(np.moveaxis(P, 2, 0), MEAN, discount=0.9)
