"""Sharing detections out between objects that overlap, by belief propagation.

Given its centre, an object's points are Poisson, so a scan's likelihood is a product over its
detections and no partition need be listed. Each object tells each detection how much intensity
it puts there, judging by all the other detections, and takes what the others put there as clutter.

Reference: F. Meyer and J. Williams, "Scalable detection and tracking of geometric extended
objects".
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from etcphd.numerics.cubature import Rule, normal_rule
from etcphd.numerics.fusing import stored
from etcphd.numerics.logs import safe_log
from etcphd.numerics.loops import map_live, repeat
from etcphd.numerics.matrices import contract, gaussian_terms, log_determinant
from etcphd.numerics.selection import largest
from etcphd.partitions.clouds import Clouds, Frame, Portion

# Clutter counts as at least this much of the densest cloud, so that float32 can square its inverse.
_LOG_FAINTEST = np.log(1e-15)
_FEW_ROWS = 32
_FAR = 40.0  # a squared Mahalanobis distance beyond which detections are not told apart


class Shares(eqx.Module):
    """How a scan is shared out.

    Attributes:
        log_ratio: The log of what the scan multiplies each row's odds of being detected by.
        detected: The posterior probability that each row was detected.
        portion: Each row's posterior, given that.
        share: The probability that each detection is the row's, given that.
        log_intensity: The log of the intensity that all the objects put at each detection.
        log_factor: The log of the scan's likelihood, less that of its being all clutter with
            that intensity added to the clutter's own.
    """

    log_ratio: Float[Array, " rows"]
    detected: Float[Array, " rows"]
    portion: Portion
    share: Float[Array, "rows points"]
    log_intensity: Float[Array, " points"]
    log_factor: Float[Array, ""]


class _Round(NamedTuple):
    """What one round of messages found."""

    log_ratio: Array
    detected: Array
    portion: Portion
    share: Array
    say: Array
    log_sums: Array
    unclaimed: Array


def share_detections(
    clouds: Clouds,
    log_odds: Float[Array, " rows"],
    points: Float[Array, "points size"],
    log_clutter: Float[Array, " points"],
    *,
    evidence: Float[Array, " points"] | None = None,
    mask: Bool[Array, " points"] | None = None,
    tracks: Int[Array, " rows"] | None = None,
    residual: Callable[[Array, Array], Array] = jnp.subtract,
    rounds: int = 6,
    rule: Rule | None = None,
    nearest: int | None = None,
    damping: float = 0.5,
    hold: bool = False,
) -> Shares:
    """Sum over the ways to give each detection to an object or to Poisson clutter.

    It is pure, has static shapes, and every output carries gradients.

    Args:
        clouds: The objects.
        log_odds: The log of each row's prior probability of being detected, over that of no row
            of its track being so; −∞ for padding, whose cloud must be finite.
        points: The detections.
        log_clutter: The log of the clutter's intensity at each.
        evidence: The log of a factor on every object's intensity at each; 0 by default.
        mask: False for padded detections, which may hold anything.
        tracks: Rows with one number are alternatives for one object. By default none are.
        residual: Takes the difference between points, along the last axis.
        rounds: How often the messages are passed.
        rule: The nodes and weights that average over an object's centre.
        nearest: Each row weighs only this many detections, its likeliest; all by default.
        damping: The share of a message that is kept from the round before. All objects speak at
            once, and undamped they would swing to and fro.
        hold: Whether only the last round is differentiated, with what it was told held fixed.
            Settled messages then give the likelihood the same slope, and unsettled ones no
            longer multiply it in every round.
    """
    rows, size = clouds.centre.shape
    mask = jnp.ones(len(points), bool) if mask is None else mask
    evidence = jnp.where(mask, 0.0 if evidence is None else evidence, -jnp.inf)
    mask &= evidence > -jnp.inf
    evidence = jnp.where(mask, evidence, 0.0)
    live = log_odds > -jnp.inf
    same = None if tracks is None else (tracks[:, None] == tracks[None]).astype(float)

    # Each detection measures intensities by the most that any could be there.
    log_clutter = jnp.where(mask, log_clutter, 0.0) - evidence
    log_peak = -0.5 * jax.vmap(log_determinant)(2 * jnp.pi * clouds.spread)
    densest = jnp.max(jnp.where(live, log_peak, log_peak.min()))
    log_unit = jnp.maximum(log_clutter, densest)
    clutter = jnp.exp(jnp.maximum(log_clutter - log_unit, _LOG_FAINTEST))
    height = jnp.exp(jnp.minimum(log_peak[:, None] - log_unit[None], 0.0)) * mask[None]
    offsets = residual(jnp.where(mask[:, None], points, 0.0)[None], clouds.centre[:, None])
    narrow, widen = _gate(clouds, offsets, mask, nearest)
    axes = [narrow(axis) for axis in jnp.unstack(offsets, axis=2)]
    frames = jax.vmap(Frame.of)(clouds, axes, narrow(height))
    weigh = functools.partial(Frame.weigh, rule=rule or normal_rule(size))

    def rest_of(say: Array) -> Array:
        say = widen(say)
        return narrow(clutter[None] + _of_others(say, say if same is None else contract(same, say)))

    @jax.jit
    def speak(say: Array, guess: Portion) -> _Round:
        rest = rest_of(say)
        log_ratio, portion, share, spare = map_live(weigh, live, frames, rest, guess)
        detected, undetected, log_sums = _normalise(log_odds + log_ratio, same)
        spare = detected[:, None] * spare
        if same is not None:
            spare = narrow(contract(same, widen(spare, detected)))
        unclaimed = undetected[:, None] + spare
        fresh = rest * detected[:, None] * share / unclaimed
        return _Round(log_ratio, detected, portion, share, fresh, log_sums, unclaimed)

    def one_round(carry: tuple[Array, _Round], _: Array) -> tuple[tuple, None]:
        say, last = carry
        found = speak(say, last.portion)
        return (damping * say + (1 - damping) * found.say, found), None

    prior, _, log_prior_sums = _normalise(log_odds, same)
    expected = stored(jax.vmap(Frame.expected_intensity)(frames))
    say = prior[:, None] * expected
    guess = jax.vmap(Frame.first_guess)(frames, expected / rest_of(say))
    blank = jax.tree.map(jnp.zeros_like, speak.eval_shape(say, guess))
    (say, last), _ = repeat(one_round, (say, blank._replace(portion=guess)), rounds - hold)
    if hold:
        last = speak(*jax.lax.stop_gradient((say, last.portion)))
    log_ratio, detected, portion, share, say, log_sums, unclaimed = last
    share, say, unclaimed = widen(share), widen(say), widen(unclaimed, jnp.ones(rows))

    # Bethe's sum: each track's own, less what it and the detections' own would count twice.
    log_tracks = log_sums - log_prior_sums + jnp.log(unclaimed).sum(axis=1)
    return Shares(
        log_ratio=log_ratio,
        detected=detected,
        portion=jax.vmap(Frame.restore)(frames, portion),
        share=share,
        log_intensity=safe_log(_of_all(say)) + log_unit + evidence,
        log_factor=jnp.sum(log_tracks if same is None else log_tracks / same.sum(axis=1)),
    )


def _gate(
    clouds: Clouds, offsets: Array, mask: Array, nearest: int | None
) -> tuple[Callable, Callable]:
    """From a table of rows and detections to each row's `nearest`, and back with a filler."""
    if nearest is None or nearest >= len(mask):
        return lambda table: table, lambda table, filler=None: table
    lengths = jax.vmap(jax.vmap(gaussian_terms, (0, None)))(
        offsets, clouds.uncertainty + clouds.spread
    )[0]
    # The CPU selects far faster among values that are mostly equal.
    closeness = jnp.where(mask[None], -jnp.minimum(lengths, _FAR), -_FAR)
    at = jnp.arange(len(offsets))[:, None], largest(closeness, nearest)

    def widen(table: Array, filler: Array | None = None) -> Array:
        blank = jnp.zeros_like(lengths) + (0.0 if filler is None else filler[:, None])
        return blank.at[at].set(table, unique_indices=True, mode="promise_in_bounds")

    return lambda table: table.at[at].get(mode="promise_in_bounds"), widen


def _of_all(say: Array) -> Float[Array, " points"]:
    """The sum over the rows. Where they are many, a core vectorises it only as a product."""
    return say.sum(axis=0) if len(say) <= _FEW_ROWS else contract(jnp.ones(len(say)), say)


def _of_others(say: Array, own: Array) -> Array:
    """What all rows say, less what each row's `own` track does.

    Where one track says most of it the difference would lose its digits, so the rest is added up.
    """
    total = _of_all(say)[None]
    dominates = own > 0.75 * total
    return jnp.where(dominates, _of_all(jnp.where(dominates, 0.0, say))[None], total - own)


def _normalise(log_odds: Array, same: Array | None) -> tuple[Array, Array, Array]:
    """Each row's probability, that of no row of its track, and the log of the divisor."""
    best = log_odds if same is None else jnp.where(same > 0, log_odds[None], 0.0).max(axis=1)
    scale = jax.lax.stop_gradient(jnp.maximum(best, 0.0))
    odds, none = jnp.exp(log_odds - scale), jnp.exp(-scale)
    total = none + (odds if same is None else jnp.sum(same * odds[None], axis=1))
    return odds / total, none / total, scale + jnp.log(total)
