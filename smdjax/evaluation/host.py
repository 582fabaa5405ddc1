"""An MDP's table in NumPy and float64, and the bridge to it from JAX."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from smdjax._host import call_host
from smdjax._pytree import is_traced
from smdjax.problems.mdp import MDP


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """One MDP with S states, N pairs and K limits. A policy on it is `weights`, [..., N]."""

    transitions: sparse.csr_array  # [N, S]
    reward: np.ndarray  # [N], expected
    costs: np.ndarray  # [N, K], expected
    state: np.ndarray  # [N]
    action: np.ndarray  # [N]
    first_pair: np.ndarray  # [S + 1]
    start: np.ndarray  # [S]
    discount: float
    limit: np.ndarray  # [K]
    sign: np.ndarray  # [K]
    actions: int

    @property
    def states(self) -> int:
        """S."""
        return len(self.start)

    @property
    def pairs(self) -> int:
        """N."""
        return len(self.state)

    @property
    def is_valid(self) -> bool:
        """Whether the numbers make sense. Traced ones were not checked when the MDP was built."""
        numbers = self.transitions.data, self.reward, self.costs, self.start, self.limit
        finite = all(np.isfinite(x).all() for x in numbers)
        return finite and 0 <= self.discount <= 1 and bool(self.transitions.data.min() > 0)

    @property
    def horizon(self) -> float:
        """The value of a reward of 1 at every step."""
        return 1.0 if self.discount == 1 else 1 / (1 - self.discount)

    @functools.cached_property
    def uniform(self) -> np.ndarray:
        """[N]: the uniform policy."""
        return 1 / np.diff(self.first_pair)[self.state]

    def by_state(self, by_pair: np.ndarray, how: np.ufunc = np.add) -> np.ndarray:
        """Reduce each state's pairs to one number."""
        return how.reduceat(by_pair, self.first_pair[:-1], axis=-1)

    def by_action(self, by_pair: np.ndarray) -> np.ndarray:
        """[..., S, actions]: numbers by pair as a grid, zero where an action is unavailable."""
        grid = np.zeros((*by_pair.shape[:-1], self.states, self.actions))
        grid[..., self.state, self.action] = by_pair
        return grid

    def best_pairs(self, scores: np.ndarray) -> np.ndarray:
        """[S]: each state's first pair of the highest score."""
        lower = scores < self.by_state(scores, np.maximum)[self.state]
        return self.by_state(np.where(lower, self.pairs, np.arange(self.pairs)), np.minimum)

    def taking(self, pairs: np.ndarray) -> np.ndarray:
        """[N]: the deterministic policy that takes one given pair in each state."""
        return np.bincount(pairs, minlength=self.pairs).astype(float)

    def to_weights(self, mass: np.ndarray) -> np.ndarray:
        """[..., N]: a policy in proportion to `mass`, and uniform in a state that has none."""
        total = self.by_state(mass)[..., self.state]
        return np.where(total == 0, self.uniform, mass / np.where(total == 0, 1, total))


def as_model(mdp: MDP) -> Model:
    """Copy a concrete MDP to the host. Rows are renormalised, as float32 ones do not sum to 1."""
    table = mdp.table
    offsets = np.asarray(table.offsets)
    used = slice(offsets[-1])
    probability = np.array(table.probability, float)[used]
    probability /= np.repeat(np.add.reduceat(probability, offsets[:-1]), np.diff(offsets))

    def expected(by_entry: Any) -> np.ndarray:
        return np.add.reduceat(probability * np.asarray(by_entry)[used], offsets[:-1])

    costs = [expected(np.asarray(table.costs)[:, column]) for column in mdp.constraint_set.columns]
    start = np.asarray(mdp.start, float)
    reward, successor = expected(table.reward), np.array(table.successor)[used]
    transitions = sparse.csr_array(
        (probability, successor, offsets.copy()), (mdp.pairs, mdp.states)
    )
    transitions.eliminate_zeros()
    return Model(
        transitions=transitions,
        reward=reward,
        costs=np.reshape(costs, (mdp.constraints, mdp.pairs)).T,
        state=np.asarray(mdp.state),
        action=np.asarray(mdp.action),
        first_pair=np.asarray(mdp.first_pair),
        start=start / start.sum(),
        discount=float(np.asarray(mdp.discount)),
        limit=np.asarray(mdp.constraint_set.threshold, float),
        sign=np.array(mdp.constraint_set.signs, float),
        actions=mdp.actions,
    )


def real(*shape: int) -> jax.ShapeDtypeStruct:
    """An array of JAX's default float type, as `on_host` expects its results described."""
    return jax.ShapeDtypeStruct(shape, jnp.result_type(float))


def require_table(mdp: Any) -> None:
    """Refuse anything but an MDP whose transitions are known."""
    if not isinstance(mdp, MDP):
        raise ValueError(f"expected an MDP, not {type(mdp).__name__}")
    _ = mdp.table


def without_samplers(mdp: MDP) -> MDP:
    """The MDP as it is worth copying: its samplers are as large as its table, and not needed."""
    return mdp.replace(dynamics=mdp.table.replace(sampler=None), start_sampler=None)


def on_host(function: Callable[..., Any], like: Any, mdp: MDP, *arrays: Any) -> Any:
    """Call ``function(model, *arrays)``, through a callback if anything is traced.

    `like` describes the result for one MDP. The arrays begin with the axes of a stack of MDPs,
    if any. `function` must accept further leading axes on them: that is how all the runs of a
    `vmap` that share an MDP are served at once. An invalid model gives NaN.
    """
    lean = without_samplers(mdp)
    run = functools.partial(_each_mdp, function, like)
    if not is_traced(lean, arrays):
        return jax.tree.map(lambda leaf: leaf[()], run(lean, *arrays))
    stacked = jax.tree.map(lambda x: x.update(shape=mdp.discount.shape + x.shape), like)

    def callback(*arguments: Any) -> Any:
        return jax.tree.map(lambda x, form: x.astype(form.dtype), run(*arguments), like)

    inputs = jax.lax.stop_gradient((lean, *arrays))
    return call_host(callback, stacked, *inputs, vmap_method="expand_dims")


def _each_mdp(function: Callable[..., Any], like: Any, mdp: MDP, *arrays: Any) -> Any:
    """Loop over the leading axes along which the MDP varies; any leaf's axis may have length 1."""
    leaves, structure = jax.tree.flatten(mdp)
    leaves, arrays = [np.asarray(x) for x in leaves], tuple(np.asarray(x) for x in arrays)
    depth = np.ndim(mdp.discount)
    varying = np.broadcast_shapes(*{x.shape[:depth] for x in leaves})
    batch = np.broadcast_shapes(varying, *(x.shape[:depth] for x in arrays))
    results = jax.tree.map(
        lambda x: np.full(batch + x.shape, np.nan if x.dtype.kind == "f" else False), like
    )
    for index in np.ndindex(varying):
        at = (tuple(i % size for i, size in zip(index, x.shape, strict=False)) for x in leaves)
        own_leaves = [x[i] for x, i in zip(leaves, at, strict=True)]
        model = as_model(jax.tree.unflatten(structure, own_leaves))
        if model.is_valid:
            part = tuple(i if n > 1 else slice(None) for i, n in zip(index, varying, strict=True))
            own = (np.broadcast_to(x, batch + x.shape[depth:])[part] for x in arrays)
            # Failed attempts at a solve may overflow; they are caught by their residuals.
            with np.errstate(all="ignore"):
                found = function(model, *own)
            for whole, piece in zip(jax.tree.leaves(results), jax.tree.leaves(found), strict=True):
                whole[part] = piece
    return results
