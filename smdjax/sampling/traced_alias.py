"""The slots of an alias table, built in JAX for weights that are traced."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from smdjax._core.transforms import sharded_by_xla


@sharded_by_xla
@jax.jit
def traced_slots(weights: Array, offsets: Array, labels: Array | None) -> Array:
    """`AliasTable.slots`, paired as the host pairs them unless rounding breaks a tie.

    Scale each row to mean 1, and sort its light entries by what those before them lack, among its
    heavy entries by what they and those before them have to spare. Each entry's alias is then the
    next heavy one, and a heavy one keeps what is left when all before it are served.
    """
    weights = jnp.abs(lax.stop_gradient(weights).astype(float))
    place = jnp.arange(len(weights), dtype=jnp.int32)
    # Entries past the last offset are padding, and form one more row.
    offsets = jnp.append(offsets.astype(jnp.int32), jnp.int32(len(weights)))
    row = jnp.cumsum(jnp.zeros_like(place).at[offsets[1:]].add(1, mode="drop"), dtype=jnp.int32)
    first, last = offsets[row], offsets[row + 1] - 1
    size = (last - first + 1).astype(float)

    def over_row(reduce: Callable[..., Array], values: Array) -> Array:
        return reduce(values, row, len(offsets), indices_are_sorted=True)[row]

    total = over_row(jax.ops.segment_sum, weights)
    scaled = jnp.where(total > 0, weights / jnp.where(total > 0, total, 1) * size, 1)
    if weights.dtype == jnp.float32:  # A long row's total has lost digits.
        excess = _as_float(*_running(scaled - 1, first))[last]
        scaled -= scaled * (excess / (size + excess))
    # Rounding can leave a whole row just under 1; its largest entry then counts as heavy.
    light = scaled < jnp.minimum(over_row(jax.ops.segment_max, scaled), 1)
    lack = jnp.where(place == first, 0, jnp.roll(jnp.where(light, 1 - scaled, 0), 1))
    sums = zip(_running(lack, first), _running(jnp.maximum(scaled - 1, 0), first), strict=True)
    keys = row, *(jnp.where(light, *pair) for pair in sums), light
    *_, light, entry, scaled = lax.sort((*keys, place, scaled), num_keys=4)

    following = lax.cummin(jnp.where(light, len(place), place), reverse=True)
    following = jnp.append(following[1:], jnp.int32(len(place)))
    latest = lax.cummax(jnp.where(light, 0, place))
    alias = entry[jnp.where(following <= last, following, latest)]
    left = jnp.clip(1 + _as_float(*_running(scaled - 1, first)), 0, 1)
    threshold = jnp.where(light, scaled, left).astype(jnp.float32)
    columns = [lax.bitcast_convert_type(threshold, jnp.int32), alias]
    if labels is not None:
        columns += [labels.astype(jnp.int32)[at] for at in (entry, alias)]
    slots = jnp.stack(columns, axis=1)
    return jnp.zeros_like(slots).at[entry].set(slots, unique_indices=True)


def _running(terms: Array, first: Array) -> tuple[Array, Array]:
    """Running sums from each row's `first` entry, in fixed point: wholes, and units of 2^-32."""

    def within_row(words: Array) -> Array:
        sums = jnp.cumsum(words, dtype=words.dtype)
        return sums - (sums - words)[first]

    whole = jnp.floor(terms)
    fraction = ((terms - whole) * 2.0**32).astype(jnp.uint32)
    fractions = within_row(fraction)
    carry = (fractions < fraction).astype(jnp.int32)
    return within_row(whole.astype(jnp.int32) + carry), fractions


def _as_float(whole: Array, fraction: Array) -> Array:
    return whole.astype(float) + fraction.astype(float) * 2.0**-32
