"""Summing over every way to cut chains of blocks into runs.

The weights span thousands of nats, so a first pass in logs turns them into the transition
probabilities of a Markov chain, as if objects and false alarms were Poisson. A second, linear
pass then finds the distribution of the number of object cells, and the true count
distributions reweight it. Nothing is subtracted, so no digits cancel.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from etcphd.counts.families import NegativeBinomial, Poisson
from etcphd.numerics.logs import finite_or_zero, log_power, log_rising, log_sum, safe_log
from etcphd.partitions.base import PartitionSum, Weights
from etcphd.partitions.polynomials import multiply_all
from etcphd.partitions.posterior import log_false_alarm_weight, log_totals, posterior
from etcphd.status import Status, flag

_QUADRATURE_NODES = 4
_EXACT_COUNT_POINTS = 16  # scans this small afford the axis for the false-alarm count


class Chains(eqx.Module):
    """Independent chains of blocks, side by side on the last axis.

    Attributes:
        log_eta: The weight as an object of the run that ends at a block and has 1, 2, … blocks.
        log_clump: Its weight as a clump, or None.
        sizes: The detections in each block. Empty blocks pad a chain.
        may_be_alarms: The blocks whose detections may all be single false alarms.
        points: A bound on the detections in all chains.
        point_objects: Whether every object cell is one detection and there are no clumps.
    """

    log_eta: Float[Array, "blocks lengths chains"]
    log_clump: Float[Array, "blocks lengths chains"] | None
    sizes: Int[Array, "blocks chains"]
    may_be_alarms: Bool[Array, "blocks chains"]
    points: int = eqx.field(static=True)
    point_objects: bool = eqx.field(static=True)


class _Transitions(eqx.Module):
    """The chance that a chain's stretch up to a block ends in each kind of run."""

    objects: Float[Array, "blocks lengths chains"]
    clumps: Float[Array, "blocks lengths chains"] | None
    alarms: Float[Array, "blocks chains"]


def sum_by_gradient(
    coefficients: Callable[[tuple[Array, ...]], tuple[Array, Array]], weights: Weights
) -> PartitionSum:
    """The posterior, given a function from log η to log A_k and the typical k.

    The masses are ∂ log L/∂ log η, so reverse-mode autodiff is the backward recursion.
    """

    def total(log_eta: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        log_a, typical = coefficients(log_eta)
        return log_totals(log_a, weights)[0], (log_a, typical)

    masses, (log_a, typical) = jax.grad(total, has_aux=True)(weights.log_eta)
    gains = tuple(
        safe_log(mass) - finite_or_zero(log_eta)
        for mass, log_eta in zip(masses, weights.log_eta, strict=True)
    )
    result = posterior(log_a, gains, weights)
    # With far more objects than room, the terms that fit underflow and the scan looks impossible.
    crowded = (typical > weights.max_objects) & (result.status != 0)
    return eqx.tree_at(
        lambda r: r.status, result, result.status | flag(Status.OBJECTS_FULL, crowded)
    )


def log_coefficients(chains: Chains, weights: Weights) -> tuple[Array, Array]:
    """log A_k for k = 0 … `max_objects`, and the mean of k were the prior Poisson."""
    k = jnp.arange(weights.max_objects + 1)
    count = weights.false_alarms
    mean = jax.lax.stop_gradient(weights.cardinality.expected())
    log_tilt = finite_or_zero(safe_log(mean))
    chains = eqx.tree_at(lambda c: c.log_eta, chains, chains.log_eta + log_tilt)

    if isinstance(count, Poisson):
        log_a, typical = _poisson(chains, safe_log(count.mean), len(k))
        return log_a - count.mean - k * log_tilt, typical

    guess = _likely_alarms(chains, jax.lax.stop_gradient(safe_log(count.expected())))
    # Zero where the count is certainly zero; otherwise a rate under which this scan is ordinary.
    log_rate = jax.lax.stop_gradient(safe_log(jnp.sqrt(count.expected() * (guess + 1.0))))
    if chains.point_objects:
        log_a, typical = _poisson(chains, log_rate, len(k))
        alarms = chains.sizes.sum() - k
        correction = _untilt(weights, jnp.maximum(alarms, 0), log_rate)
        log_a = jnp.where(alarms >= 0, log_a + correction, -jnp.inf)
    elif isinstance(count, NegativeBinomial) and chains.points > _EXACT_COUNT_POINTS:
        log_a, typical = _gamma_mixture(chains, count, guess, len(k))
    else:
        log_a, typical = _with_count_axis(chains, weights, log_rate, len(k))
    return log_a - k * log_tilt, typical


def _untilt(weights: Weights, alarms: Array, log_rate: Array) -> Array:
    return log_false_alarm_weight(weights.false_alarms, alarms) - alarms * finite_or_zero(log_rate)


def _likely_alarms(chains: Chains, log_rate: Array) -> Float[Array, ""]:
    """The mean number of single false alarms were they Poisson."""
    chains = jax.lax.stop_gradient(chains)
    rate = finite_or_zero(log_rate)
    return jax.jvp(lambda r: _log_prefixes(chains, r)[-1].sum(), (rate,), (jnp.ones_like(rate),))[1]


def _log_alarms(chains: Chains, log_rate: Array) -> Array:
    return jnp.where(chains.may_be_alarms, log_power(log_rate, chains.sizes), -jnp.inf)


def _log_prefixes(chains: Chains, log_rate: Array) -> Float[Array, "blocks chains"]:
    """The log of the sum over all cuts of each chain up to each block."""
    runs = chains.log_eta
    if chains.log_clump is not None:
        runs = log_sum(jnp.stack([runs, chains.log_clump]), axis=0)

    def extend(recent: Array, terms: tuple[Array, Array]) -> tuple[Array, Array]:
        run, alarms = terms
        prefix = log_sum(jnp.concatenate([recent + run, (recent[0] + alarms)[None]]), axis=0)
        return jnp.concatenate([prefix[None], recent[:-1]]), prefix

    start = jnp.zeros(runs.shape[1:])
    return jax.lax.scan(extend, start, (runs, _log_alarms(chains, log_rate)))[1]


def _transitions(chains: Chains, log_rate: Array) -> tuple[_Transitions, Array]:
    """The weights divided by their prefix sums, and the log of the scale taken out."""
    prefixes = _log_prefixes(*jax.lax.stop_gradient((chains, log_rate)))
    blocks, lengths, _ = chains.log_eta.shape
    padded = jnp.pad(prefixes, ((lengths, 0), (0, 0)))
    before = jnp.stack([padded[lengths - n :][:blocks] for n in range(1, lengths + 1)], axis=1)
    step = before - finite_or_zero(prefixes)[:, None]
    transitions = _Transitions(
        objects=jnp.exp(chains.log_eta + step),
        clumps=None if chains.log_clump is None else jnp.exp(chains.log_clump + step),
        alarms=jnp.exp(_log_alarms(chains, log_rate) + step[:, 0]),
    )
    return transitions, prefixes[-1].sum()


def _advance(
    start: Float[Array, "k lanes"], transitions: _Transitions, sizes: Array | None = None
) -> Float[Array, "k lanes"]:
    """Carry polynomials in k along chains. With `sizes`, the lanes count false alarms."""

    def extend(recent: Array, terms: tuple[_Transitions, Array | None]) -> tuple[Array, None]:
        step, size = terms
        objects = jnp.sum(recent[:, :-1] * step.objects[:, None], axis=0)
        previous = recent[0] if size is None else jnp.roll(recent[0], size, axis=1)
        polynomial = jnp.pad(objects, ((1, 0), (0, 0))) + previous * step.alarms[None]
        if step.clumps is not None:
            polynomial += jnp.sum(recent * step.clumps[:, None], axis=0)
        return jnp.concatenate([polynomial[None], recent[:-1]]), None

    recent = jnp.broadcast_to(start, (transitions.objects.shape[1], *start.shape))
    return jax.lax.scan(extend, recent, (transitions, sizes))[0][0]


def _chain_polynomials(transitions: _Transitions) -> tuple[Array, Array]:
    """Each chain's distribution of k, and the mean of their total."""
    blocks, _, count = transitions.objects.shape
    polynomials = _advance(jnp.eye(blocks + 1, 1) * jnp.ones((1, count)), transitions)
    return polynomials.T, jnp.sum(polynomials * jnp.arange(blocks + 1)[:, None])


def _log_probability(probability: Array) -> Array:
    """The log, with the terms dropped whose second derivative would overflow."""
    floor = 10 * jnp.finfo(probability.dtype).tiny ** 0.5
    return safe_log(jnp.where(probability > floor, probability, 0.0))


def _poisson(chains: Chains, log_rate: Array, size: int) -> tuple[Array, Array]:
    """log A_k with each false alarm weighted by the rate: the chains are then independent."""
    transitions, log_scale = _transitions(chains, log_rate)
    polynomials, typical = _chain_polynomials(transitions)
    return _log_probability(multiply_all(polynomials, size)) + log_scale, typical


def _gamma_mixture(
    chains: Chains, count: NegativeBinomial, likely: Array, size: int
) -> tuple[Array, Array]:
    """A negative binomial is Poisson with a gamma rate, which Gauss–Laguerre quadrature averages.

    The rule is exact for the eight false-alarm counts around `likely` and too small for all
    others, so the sum stays a lower bound.
    """
    shape, mean = 1 / count.dispersion, jnp.maximum(count.mean, 1e-12)
    lowest = jnp.maximum(jnp.round(likely) - (_QUADRATURE_NODES - 1), 0.0)
    nodes, log_node_weights = _gauss_laguerre(shape + lowest)
    log_rates = jnp.log(nodes * mean / (mean + shape))
    log_a, typical = jax.vmap(lambda log_rate: _poisson(chains, log_rate, size))(log_rates)
    log_terms = log_a + (log_node_weights - lowest * jnp.log(nodes))[:, None]
    log_scale = log_rising(shape, lowest) - shape * jnp.log1p(mean / shape)
    return log_sum(log_terms, axis=0) + log_scale, typical.mean()


def _gauss_laguerre(shape: Array) -> tuple[Array, Array]:
    """Nodes and log weights that average over a gamma distribution of unit scale."""

    def polynomials(x: Array) -> list[Array]:
        # Orthonormal in x = (node − shape)/√shape, which keeps the digits at any shape.
        values, link = [jnp.zeros_like(x), jnp.ones_like(x)], 0.0
        for n in range(_QUADRATURE_NODES):
            ahead = jnp.sqrt((n + 1) * (1 + n / shape))
            values.append(((x - 2 * n / shape**0.5) * values[-1] - link * values[-2]) / ahead)
            link = ahead  # type: ignore[assignment]
        return values[1:]

    def refine(x: Array, _: None) -> tuple[Array, None]:
        # Aberth's iteration, which unlike an eigenvalue solver needs no library call on a GPU.
        value, slope = jax.jvp(lambda y: polynomials(y)[-1], (x,), (jnp.ones_like(x),))
        same = jnp.eye(_QUADRATURE_NODES)
        repulsion = jnp.sum((1 - same) / (x[:, None] - x[None] + same), axis=1)
        return x - value / (slope - value * repulsion), None

    index = jnp.arange(_QUADRATURE_NODES)
    hermite = jnp.linspace(-2.33, 2.33, _QUADRATURE_NODES)
    start = hermite * jnp.sqrt(shape / (shape + 2)) + index**2 / shape**0.5
    x = jax.lax.scan(refine, start, length=6)[0]
    log_weights = -jnp.log(sum(value**2 for value in polynomials(x)[:-1]))
    return shape + x * shape**0.5, log_weights


def _with_count_axis(
    chains: Chains, weights: Weights, log_rate: Array, size: int
) -> tuple[Array, Array]:
    """Any count of false alarms ties the chains together, so they are walked one by one."""
    transitions, log_scale = _transitions(chains, log_rate)
    _, typical = _chain_polynomials(transitions)

    @jax.checkpoint
    def walk(joint: Array, chain: tuple[_Transitions, Array]) -> tuple[Array, None]:
        steps, sizes = chain
        return _advance(joint, jax.tree.map(lambda leaf: leaf[..., None], steps), sizes), None

    one_by_one = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), (transitions, chains.sizes))
    joint = jax.lax.scan(walk, jnp.zeros((size, chains.points + 1)).at[0, 0].set(1.0), one_by_one)[
        0
    ]
    correction = _untilt(weights, jnp.arange(chains.points + 1), log_rate)
    return log_sum(_log_probability(joint) + correction[None], axis=1) + log_scale, typical
