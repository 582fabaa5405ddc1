"""Importance sampling of shared keys, for problems whose noise comes from rare, costly events.

Many keys are tried on a few *probes*: pairs at which the scouts saw such an event. One key that
gave an unusual return there is then run on all the pairs, with a weight that undoes its greater
chance of being picked. One ordinary key takes the rest of the weight. The estimate then knows an
event's probability about as well as all the trial keys do. An event that no probe shows still
comes with the ordinary keys, as often as it should.

Keys that are tried in one iteration are run in the next. So an iteration knows whether it has a
rare key to run, and if it has none, it spends that sweep's samples on more trials.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smdjax._core.record import Record
from smdjax.problems import MDP
from smdjax.sampling.access import read
from smdjax.sampling.draws import fresh_keys, uniform
from smdjax.solvers.scouts import Returns, Sighting
from smdjax.solvers.speedy import Sweep
from smdjax.solvers.stratified import Round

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


def new_probes(key: Array) -> Probes:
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


def weighted_sweeps(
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
