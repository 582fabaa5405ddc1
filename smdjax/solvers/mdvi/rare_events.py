"""Rare, costly events: importance sampling of shared keys, and whether enough were seen.

Many keys are tried on a few *probes*: pairs at which the scouts saw such an event. One key that
gave an unusual return there is then run on all the pairs, with a weight that undoes its greater
chance of being picked. One ordinary key takes the rest of the weight. The estimate then knows an
event's probability about as well as all the trial keys do. An event that no probe shows still
comes with the ordinary keys, as often as it should.

Keys that are tried in one iteration are run in the next. So an iteration knows whether it has a
rare key to run, and if it has none, it spends that sweep's samples on more trials.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smdjax._core.record import Record
from smdjax.problems import MDP
from smdjax.sampling.access import read
from smdjax.sampling.draws import fresh_keys, spaced_keys, uniform
from smdjax.solvers.mdvi.scouts import (
    Returns,
    Scouts,
    Sighting,
    new_scouts,
    scout_keys,
    scouted,
    sighting,
)
from smdjax.solvers.mdvi.sweeps import Round, Sweep

# The most probes. A power of two, as is the number that each trial key is run on.
PROBES = 8
# With fewer pairs than this, a sweep's samples are too few to try keys on that many probes.
FEWEST_PAIRS = 64
# A probe's usual return is the median over at most this many keys.
_MEDIAN_KEYS = 15
# A key shows an event if it changes a return by this share of the event's size.
_SHOWS = 0.4
# A key is unusual if the root of its surprise is this many times the mean root. The root keeps
# the rarest events from hiding the moderately rare ones. With Gaussian noise, 13% are unusual.
_UNUSUAL = 1.5
# The ordinary key is picked among this many, sorted by their outcomes. Sorting all is too slow.
_SHORTLIST = 512
# An outcome's kind is a hash of its next states, of this many bits, and the class of its size.
_HASH_BITS = 8
# A class spans a factor of 4. Outcomes of different sizes get different weights, so they must not
# be taken for one kind.
_SIZE_CLASSES = 8
# A kind that is one pick behind its due is picked e to this power times as readily.
_CATCHING_UP = 3
# It catches up no faster if it is more than this many picks behind.
_MOST_LAG = 2

_PLACES = np.arange(PROBES, dtype=np.int32)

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


class Probes(Record):
    """The pairs that keys are tried on, what they have shown, and the keys for the next sweeps."""

    pairs: Array  # [PROBES]; the unused places repeat the first
    sizes: Array  # [PROBES]: the size of the event that each was chosen for
    events: Array  # [PROBES]: how many trial keys have shown that event
    tried: Array  # [PROBES]: how many were tried
    used: Array  # how many places are in use
    sightings: Array  # the scouts' rare events that were tried on the probes
    misses: Array  # those that no probe showed, when there was no room for another
    owed: Array  # [kinds]: each kind of outcome's share of the trials, less the weight it was given
    keys: Array  # [2, 2], uint32: the ordinary key and the rare one
    weight: Array  # the rare key's; 0 if there is none

    @property
    def width(self) -> Array:
        """How many probes each trial key is run on: those in use, rounded up to a power of two."""
        return 1 << 32 - lax.clz(jnp.maximum(self.used - 1, 0))


class _Trials(NamedTuple):
    """An iteration's trials, [rows, PROBES].

    Place j of a row is run on probe ``j % width``. Each `width` neighbours share one key, which is
    therefore a candidate that many times.
    """

    keys: Array
    surprises: Array  # the returns, less the probe's usual one
    successors: Array
    is_live: Array  # False where the samples went to the rare sweep instead


def _new_probes(key: Array) -> Probes:
    """No probes yet, and a fresh key as the first ordinary one."""
    count = jnp.zeros((), jnp.int32)
    return Probes(
        pairs=jnp.zeros(PROBES, jnp.int32),
        sizes=jnp.ones(PROBES),
        events=jnp.zeros(PROBES),
        tried=jnp.zeros(PROBES),
        used=count,
        sightings=count,
        misses=count,
        owed=jnp.zeros(_SIZE_CLASSES << _HASH_BITS),
        keys=jnp.tile(jax.random.key_data(key), (2, 1)),
        weight=jnp.zeros(()),
    )


def _weighted_sweeps(
    key: Array,
    mdp: MDP,
    probes: Probes,
    sighting: Sighting,
    returns: Returns,
    turn: Round,
    samples: int,
) -> tuple[list[Sweep], Probes]:
    """Two sweeps, and the probes with the keys for the next iteration. It draws `samples`."""
    ordinary, rare = jax.random.wrap_key_data(probes.keys, impl="threefry2x32")
    # One call draws the sighted key on every probe, then the trials, and last any rare sweep.
    count = samples - mdp.pairs
    fresh, position = fresh_keys(key, (count,)), jnp.arange(count, dtype=jnp.int32)
    probe, swept = position & probes.width - 1, position - (count - mdp.pairs)
    in_sweep = (swept >= 0) & (probes.weight > 0)
    keys = jnp.where(position < PROBES, sighting.key, fresh[position - probe])
    keys = jnp.where(in_sweep, rare, keys)
    drawn = mdp.draw(keys, jnp.where(in_sweep, swept, read(probes.pairs, probe)))
    sweeps = [
        Sweep(mdp.draw(ordinary, jnp.arange(mdp.pairs, dtype=jnp.int32)), 1 - probes.weight),
        Sweep(jax.tree.map(lambda leaf: leaf[-mdp.pairs :], drawn), probes.weight),
    ]

    def in_rows(column: Array) -> Array:
        return column[: count - count % PROBES].reshape(-1, PROBES)

    outcomes, sure_rows = in_rows(returns(drawn)), (count - mdp.pairs) // PROBES
    some = jnp.sort(outcomes[1 : min(sure_rows, 1 + _MEDIAN_KEYS)], axis=0)
    surprises = outcomes - some[None, len(some) // 2]
    is_live = in_rows((probes.weight == 0) | (position < sure_rows * PROBES))
    trials = _Trials(in_rows(keys)[1:], surprises[1:], in_rows(drawn.successor)[1:], is_live[1:])
    probes = _with_picks(probes, trials, turn.place(fresh[0]), uniform(fresh[1]))
    return sweeps, _with_sighting(probes, sighting, jnp.abs(surprises[0]).max())


def _with_picks(probes: Probes, trials: _Trials, place: Array, coin: Array) -> Probes:
    """Count the trials' events, and pick the next two keys with the uniform numbers given."""
    width, live = probes.width, trials.is_live.ravel()
    surprises = jnp.where(trials.is_live, trials.surprises, 0)
    is_shown = jnp.abs(surprises) >= _SHOWS * read(probes.sizes, _PLACES & width - 1)[None]
    shown = jax.ops.segment_sum(is_shown.astype(float).sum(axis=0), _PLACES & width - 1, PROBES)
    same_key = (_PLACES[:, None] ^ _PLACES[None]) < width

    def by_key(numbers: Array) -> Array:
        """[candidates, PROBES]: the numbers of each candidate's key, and zeros."""
        return jnp.where(same_key[None], numbers[:, None], 0).reshape(-1, PROBES)

    size = jnp.abs(by_key(surprises)).max(axis=1)
    count, root = live.astype(float).sum(), jnp.sqrt(size)
    unusual = (root > _UNUSUAL * root.sum() / count) & (shown.sum() > 0)
    # A lone large event is all but sure to be picked. Where there are several, the picks are what
    # is scarce, so the smaller events get more of them.
    several = jnp.sum(size > _SHOWS * size.max(), dtype=jnp.int32) > width
    density = jnp.where(unusual, jnp.where(several, root * jnp.sqrt(root), size), 0)
    weights = jnp.where(unusual, density.sum() / (count * density), 0)

    # Independent picks would give each kind of outcome its due only to within their square root.
    kind = _kind(by_key(trials.successors).sum(axis=1, dtype=jnp.int32), size)
    lag = jnp.where(unusual, read(probes.owed, kind) / weights, 0).clip(-_MOST_LAG, _MOST_LAG)
    below = jnp.cumsum(density * jnp.exp(_CATCHING_UP * lag))
    rare = (unusual & (below >= coin * below[-1])).argmax()
    weight = jnp.minimum(read(weights, rare), 1)
    is_picked = jnp.arange(len(size)) == rare
    owed = probes.owed.at[kind].add(unusual.astype(float) / count - jnp.where(is_picked, weight, 0))

    listed = (live & ~unusual)[:_SHORTLIST]
    order = jnp.argsort(jnp.where(listed, by_key(surprises)[:_SHORTLIST].sum(axis=1), jnp.inf))
    last = listed.sum(dtype=jnp.int32) - 1
    ordinary = read(order, jnp.minimum((place * (last + 1).astype(float)).astype(jnp.int32), last))
    keys = jax.random.key_data(trials.keys).reshape(-1, 2)
    return probes.replace(
        keys=read(keys, jnp.stack([ordinary, rare])),
        weight=weight,
        owed=owed,
        events=probes.events + shown,
        tried=probes.tried + jnp.where(width > _PLACES, count / width.astype(float), 0),
    )


def _kind(successors: Array, size: Array) -> Array:
    """A number that is the same for outcomes with the same next states and about the same size."""
    size_class = jnp.floor(jnp.log2(size) / 2).astype(jnp.int32) % _SIZE_CLASSES
    hashed = successors.astype(jnp.uint32) * jnp.uint32(0x9E3779B9) >> 32 - _HASH_BITS
    return size_class << _HASH_BITS | hashed.astype(jnp.int32)


def _with_sighting(probes: Probes, sighting: Sighting, shown: Array) -> Probes:
    """Make a probe of the pair at which a scout saw a rare event, if no probe shows that event.

    Args:
        shown: the largest surprise that the sighted key gave on the probes.
    """
    is_rare = sighting.size >= _SHOWS * sighting.event_size
    missed = is_rare & ((probes.used == 0) | (shown < _SHOWS * sighting.size))
    # With no room left, a larger event takes the place of the smallest.
    is_full = probes.used == PROBES
    place = jnp.where(is_full, probes.sizes.argmin().astype(jnp.int32), probes.used)
    size = jnp.minimum(sighting.size, sighting.event_size)
    added = missed & (~is_full | (_SHOWS * size > probes.sizes.min()))
    new = added & ((place == _PLACES) | (probes.used == 0))
    return probes.replace(
        pairs=jnp.where(new, sighting.pair, probes.pairs),
        sizes=jnp.where(new, size, probes.sizes),
        events=jnp.where(new, 0, probes.events),
        tried=jnp.where(new, 0, probes.tried),
        used=probes.used + (added & ~is_full).astype(jnp.int32),
        sightings=probes.sightings + is_rare.astype(jnp.int32),
        misses=probes.misses + (missed & ~added).astype(jnp.int32),
    )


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
    weighs = common and mdp.pairs >= FEWEST_PAIRS
    probes = _new_probes(key) if weighs else None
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
        sweeps, later = _weighted_sweeps(keys[0], mdp, probes, seen, returns, turn, samples)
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
