"""When `mdvi` weights its keys for rare events, and whether it has then seen enough of them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from smdjax._core.record import Record
from smdjax.problems import MDP
from smdjax.sampling.draws import spaced_keys
from smdjax.solvers import importance
from smdjax.solvers.importance import PROBES, Probes
from smdjax.solvers.scouts import Returns, Scouts, new_scouts, scout_keys, scouted, sighting
from smdjax.solvers.speedy import Sweep
from smdjax.solvers.stratified import Round

# Keys are weighted if the noise's commonness is below this. It is far above on the published queues
# and inventories, where three ordinary keys do better.
_WEIGHTED_BELOW = 0.15
# A new probe restarts the average if its event is at least this share of the largest.
_LARGE = 0.4
# An event counts as rare for the status if the commonness is below this: a chance of about 2%.
_RARE_BELOW = 0.05
# This many events give their probability to about 7%. With 14%, policies for a plant of
# machines were up to 2% from the optimum.
_ENOUGH_EVENTS = 200
# An iteration picks one rare key. As the picks are spread evenly, one is worth this many events.
_EVENTS_A_PICK = 2
# A standard error of this share of the optimal reward for each step cannot cost 1% of it.
_NEGLIGIBLE = 0.003
# The ordinary sweeps take the first keys that an iteration's key gives, and the scouts those from
# this one on. So where no event is rare, scouting changes none of the sweeps.
_FIRST_OWN_KEY = 2**30

State = TypeVar("State")


class RareEvents(Record):
    """What a run knows of its rare events."""

    scouts: Scouts
    probes: Probes | None  # None if keys cannot be weighted
    is_weighted: Array  # whether the last iteration weighted its keys
    forgotten: Array  # how many iterations the average has dropped


class Iteration(NamedTuple):
    """What `swept` needs to know of an iteration of the solver.

    Attributes:
        done: the iterations before it.
        turn: its part in its round, by which ordinary keys are stratified.
        samples: how many the sweeps may draw.
        action_values: [N]; the policy is greedy for them.
        returns: gives each sample's ``r + gamma v(s')``.
    """

    done: Array
    turn: Round
    samples: int
    action_values: Array
    returns: Returns


def start(key: Array, mdp: MDP, common: bool) -> RareEvents:
    """The state before any sample. Only keys that are `common` to the pairs can be weighted."""
    weighs = common and mdp.pairs >= importance.FEWEST_PAIRS
    probes = importance.new_probes(key) if weighs else None
    return RareEvents(new_scouts(mdp), probes, jnp.array(False), jnp.zeros(()))


def swept(
    key: Array,
    mdp: MDP,
    rare: RareEvents,
    iteration: Iteration,
    ordinary: Callable[[], Sequence[Sweep]],
    update: Callable[[Sequence[Sweep], RareEvents], State],
) -> State:
    """Scout, and then `update` on weighted sweeps if events are rare, or else on `ordinary` ones.

    The update is passed in so that XLA fuses it with the draws, inside each branch.
    """
    done, turn, samples, action_values, returns = iteration
    keys = spaced_keys(key, _FIRST_OWN_KEY, 1, scout_keys(mdp) + 1)
    scouts, draws = scouted(keys[1:], mdp, rare.scouts, action_values, returns, done)
    rare = rare.replace(scouts=scouts)
    if (probes := rare.probes) is None:
        return update(ordinary(), rare)

    def weighted() -> State:
        seen = sighting(scouts, draws, scouts.commonness < _WEIGHTED_BELOW)
        sweeps, later = importance.weighted_sweeps(
            keys[0], mdp, probes, seen, returns, turn, samples
        )
        # Until a probe showed an event, the average missed it, or met it and gave it far too much
        # weight. The rarer the events are, the less of that average is kept.
        is_new = (later.tried == 0) & (jnp.arange(PROBES) < later.used)
        is_news = (is_new & (later.sizes > _LARGE * later.sizes.max())).any()
        kept = scouts.commonness.min() / _WEIGHTED_BELOW
        kept = jnp.where(is_news | ~rare.is_weighted, kept, 1)
        forgotten = rare.forgotten + (1 - kept) * (done - rare.forgotten)
        changed = rare.replace(probes=later, is_weighted=jnp.array(True), forgotten=forgotten)
        return update(sweeps, changed)

    def unweighted() -> State:
        return update(ordinary(), rare.replace(is_weighted=jnp.array(False)))

    return lax.cond(scouts.commonness.min() < _WEIGHTED_BELOW, weighted, unweighted)


def unresolved(rare: RareEvents, sweeps: int, done: Array, gain: Array) -> tuple[Array, Array]:
    """Whether a rare event that matters was seen too few times, and a pair at which it occurs.

    Args:
        sweeps: the samples of each pair in an iteration.
        gain: the optimal reward for each step, which says what is negligible.
    """
    scouts, probes, negligible = rare.scouts, rare.probes, _NEGLIGIBLE * jnp.abs(gain)
    keys = sweeps * jnp.maximum(done - rare.forgotten, 1)
    is_rare = scouts.commonness < _RARE_BELOW
    # Events that no probe shows are met only as often as the sweeps happen on them.
    unprobed: Array | float = 1.0
    if probes is not None:
        missed = probes.misses.astype(float) / jnp.maximum(probes.sightings, 1).astype(float)
        unprobed = jnp.where(probes.used > 0, missed, 1)
    scarce = is_rare & (keys * scouts.commonness / 2 < _ENOUGH_EVENTS * unprobed)
    scarce &= scouts.deviation * jnp.sqrt(unprobed / keys) > negligible
    pairs = scouts.suspect
    if probes is not None:
        events = jnp.minimum(probes.events, _EVENTS_A_PICK * keys / sweeps)
        error = probes.sizes * (probes.events + 1) / (probes.tried * jnp.sqrt(events + 1))
        few = (jnp.arange(PROBES) < probes.used) & (events < _ENOUGH_EVENTS)
        scarce = jnp.concatenate([scarce, few & (error > negligible) & is_rare.any()])
        pairs = jnp.concatenate([pairs, probes.pairs])
    return scarce.any(), pairs[scarce.argmax()]
