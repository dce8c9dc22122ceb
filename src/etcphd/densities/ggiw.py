"""Objects whose elliptical extent and count of detections are learned as they are tracked."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from etcphd.densities import kalman
from etcphd.densities.base import AbstractDensity, Description, Key, View
from etcphd.errors import InputError
from etcphd.models.motion import AbstractMotion
from etcphd.models.viewpoint import Viewpoint
from etcphd.numerics.logs import log_rising, safe_log
from etcphd.numerics.matrices import (
    Matrix,
    Vector,
    apply,
    log_determinant,
    outer,
    product,
    sandwich,
    solve,
)
from etcphd.parameters import Domain, Parameter, is_concrete, parameter
from etcphd.partitions.moments import Moments


class GGIWComponent(eqx.Module):
    """A Gaussian state, an inverse-Wishart extent and a gamma rate.

    Attributes:
        state: The kinematics.
        extent: The extent's mean.
        extent_weight: How many detections that mean is worth.
        rate: The rate's mean.
        rate_weight: How many detections that mean is worth: the gamma's shape.
    """

    state: kalman.Kinematics
    extent: Matrix
    extent_weight: Float[Array, ""]
    rate: Float[Array, ""]
    rate_weight: Float[Array, ""]


class _Detail(eqx.Module):
    seen: kalman.Projection
    extent_weight: Array
    rate_weight: Array
    count_scale: Array
    log_empty: Array
    log_point: Array
    log_spread: Array


class GGIW(AbstractDensity):
    """Gamma Gaussian inverse-Wishart objects: a Poisson cloud of points in an ellipse.

    What an object has shown of its extent and rate fades back to these priors with time.

    Args:
        extent: The prior mean covariance of an object's points about its centre, in m²: one
            variance, one for each axis, or a matrix. An object of diameter D has about (D/4)².
        rate: The prior mean number of detections of a detected object.
        extent_weight: How many detections the prior extent is worth. It is ν − 2·dim − 2 for an
            inverse Wishart of ν degrees of freedom.
        rate_weight: How many detections the prior rate is worth: the gamma's shape.
        extent_memory: The time constant with which the extent is forgotten, in seconds.
        rate_memory: The same for the rate.
    """

    extent: Parameter = parameter(Domain.REAL, ndim=(0, 1, 2))
    rate: Parameter = parameter(Domain.POSITIVE)
    extent_weight: Parameter = parameter(Domain.POSITIVE, default=10.0)
    rate_weight: Parameter = parameter(Domain.POSITIVE, default=10.0)
    extent_memory: Parameter = parameter(Domain.POSITIVE, default=20.0)
    rate_memory: Parameter = parameter(Domain.POSITIVE, default=20.0)

    def __check_init__(self) -> None:
        kalman.check_extent("GGIW.extent", self.extent)
        if is_concrete(self.extent) and np.ndim(self.extent) < 2 and np.any(self.extent == 0):
            raise InputError("GGIW.extent must be above 0; point objects are Gaussian()")

    def typical_extent(self, dim: int) -> Matrix:
        return kalman.extent_matrix(self.extent, dim)

    def birth(self, mean: Vector, covariance: Matrix, dim: int, key: Key) -> GGIWComponent:
        state, extent = kalman.Kinematics(mean, covariance), self.typical_extent(dim)
        return GGIWComponent(state, extent, self.extent_weight, self.rate, self.rate_weight)

    def predict(
        self, component: GGIWComponent, motion: AbstractMotion, elapsed: Array, key: Key
    ) -> GGIWComponent:
        state, extent = kalman.predict(component.state, component.extent, motion, elapsed)
        kept = jnp.exp(-elapsed / self.extent_memory)
        own, prior = kept * component.extent_weight, (1 - kept) * self.extent_weight
        extent = (own * extent + prior * self.typical_extent(len(extent))) / (own + prior)
        kept = jnp.exp(-elapsed / self.rate_memory)
        own_shape, prior_shape = kept * component.rate_weight, (1 - kept) * self.rate_weight
        scans = own_shape / component.rate + prior_shape / self.rate
        shape = own_shape + prior_shape
        return GGIWComponent(state, extent, own + prior, shape / scans, shape)

    def observe(self, component: GGIWComponent, viewpoint: Viewpoint) -> View:
        mean, shape = component.state.mean, component.rate_weight
        scale = viewpoint.count_scale(mean)
        scale = jnp.ones(()) if scale is None else scale
        odds = scale * component.rate / shape
        seen = kalman.project(component.state, component.extent, viewpoint)
        detail = _Detail(
            seen=seen,
            extent_weight=component.extent_weight,
            rate_weight=shape,
            count_scale=scale,
            log_empty=-shape * jnp.log1p(odds),
            log_point=safe_log(odds / (1 + odds)),
            log_spread=log_determinant(seen.spread),
        )
        return View(viewpoint.detection_probability(mean), jnp.exp(detail.log_empty), detail)

    def log_likelihood(
        self, view: View, summary: Moments, viewpoint: Viewpoint
    ) -> Float[Array, ""]:
        detail, count = view.detail, summary.count
        log_count = (
            detail.log_empty + count * detail.log_point + log_rising(detail.rate_weight, count)
        )
        log_centroid = detail.seen.log_centroid_density(summary, viewpoint)
        return safe_log(view.detection) + log_count + log_centroid + _log_scatter(detail, summary)

    def update(
        self, component: GGIWComponent, view: View, summary: Moments, viewpoint: Viewpoint
    ) -> GGIWComponent:
        seen, count = view.detail.seen, summary.count
        weight = component.extent_weight + count
        evidence = _expected_scatter(component.extent, seen, summary, viewpoint)
        shape = component.rate_weight + count
        scans = component.rate_weight / component.rate + view.detail.count_scale
        return GGIWComponent(
            state=kalman.update(component.state, seen, summary, viewpoint),
            extent=(component.extent_weight * component.extent + evidence) / weight,
            extent_weight=weight,
            rate=shape / scans,
            rate_weight=shape,
        )

    def miss(self, component: GGIWComponent, view: View) -> GGIWComponent:
        # Either it went undetected, or it was detected and gave no points, which lowers the rate.
        silence = self.silence(view)
        was_empty = view.detection * view.empty / jnp.where(silence > 1e-15, silence, 1.0)
        fall = -jnp.expm1(view.detail.log_empty / component.rate_weight)
        return eqx.tree_at(lambda c: c.rate, component, component.rate * (1 - was_empty * fall))

    def merge(
        self, components: GGIWComponent, group: Array, share: Array, count: int, key: Key
    ) -> GGIWComponent:
        c = components
        rest = (c.extent, c.extent_weight, c.rate, c.rate_weight)
        means = kalman.average(rest, group, share, count)
        return GGIWComponent(kalman.merge(c.state, group, share, count), *means)

    def describe(self, component: GGIWComponent, dim: int) -> Description:
        state = component.state
        return Description(state.mean, state.covariance, component.extent, component.rate)


def _log_scatter(detail: _Detail, cell: Moments) -> Float[Array, ""]:
    """The density of the points about their mean, with an inverse Wishart on their spread."""
    size, weight, free = len(cell.mean), detail.extent_weight, cell.count - 1
    degrees = weight + size + 1
    # Legendre's duplication formula joins the multivariate gamma's factors in pairs.
    log_gamma = sum(log_rising(degrees - 1 - i, free) for i in range(0, size - 1, 2))
    log_gamma -= size // 2 * free * np.log(2)
    if size % 2:
        log_gamma += log_rising((degrees - size + 1) / 2, free / 2)
    growth = log_determinant(detail.seen.spread + cell.scatter * (1 / weight)) - detail.log_spread
    volume = size * jnp.log(np.pi * weight) + detail.log_spread
    return log_gamma - 0.5 * (free * volume + (degrees + free) * growth)


def _expected_scatter(
    extent: Matrix, seen: kalman.Projection, cell: Moments, viewpoint: Viewpoint
) -> Matrix:
    """The expected sum of y yᵀ over the points' true offsets y from the centre, given the cell.

    This takes the sensor's noise out of the scatter without matrix roots, and serves sensors
    with any number of coordinates.
    """
    cross = product(seen.jacobian[:, : len(extent)], extent)
    gain = solve(seen.spread, cross).T
    about_mean = sandwich(gain, cell.scatter) + (cell.count - 1) * (extent - product(gain, cross))
    offset, covariance = seen.innovation(cell, viewpoint)
    gain = solve(covariance, cross).T
    of_mean = extent + (outer(apply(gain, offset)) - product(gain, cross)) / cell.count
    total = about_mean + of_mean
    return 0.5 * (total + total.T)
