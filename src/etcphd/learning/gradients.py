"""The compiled part of a fit: each scan's loss, and its share of the gradient."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from etcphd.filtering.predictor import State, init
from etcphd.filtering.recursion import step
from etcphd.filtering.tracker import Tracker
from etcphd.learning.data import Data
from etcphd.learning.free import Free
from etcphd.learning.objectives import rematerialised, tracking_loss
from etcphd.numerics.selection import choose
from etcphd.runtime.compiling import jit

# Forward mode compiles sooner and stores nothing, but its time grows with each free number.
MOST_FORWARD = 6

Losses = Float[Array, " scans"]
Statuses = Int[Array, " scans"]


class Task(eqx.Module):
    """All that a loss depends on. Only `free` and the shapes choose the compiled program.

    Attributes:
        tracker: The models, with the starting values.
        data: The recordings.
        cutoff: That of the tracking loss, or None for the negative log-likelihood.
        key: Raw data of the particles' random key, the same at every step of the fit.
        free: What is learned.
    """

    tracker: Tracker
    data: Data
    cutoff: Float[ArrayLike, ""] | None
    key: Array
    free: Free = eqx.field(static=True)

    @property
    def is_forward(self) -> bool:
        """Whether derivatives are carried forward with the filter's state."""
        return self.free.size <= MOST_FORWARD


def scan_losses(task: Task, offsets: Float[Array, "scans free"]) -> tuple[Losses, Statuses]:
    """Each scan's loss and status, with parameters that may differ from scan to scan."""
    key = jax.random.wrap_key_data(task.key)

    def body(state: State, inputs: tuple[Array, Data]) -> tuple[State, tuple[Array, Array]]:
        tracker, data = task.free.apply(task.tracker, inputs[0], jnp), inputs[1]
        state = choose(jnp.asarray(data.first), init(tracker, key), state)
        state, estimate = step(tracker, state, data.scans)
        if task.cutoff is None or data.positions is None:
            return state, (-estimate.log_likelihood, estimate.status)
        loss = tracking_loss(estimate, data.positions, task.cutoff, data.present)
        return state, (loss, estimate.status)

    scanned = body if task.is_forward else rematerialised(body)
    return jax.lax.scan(scanned, init(task.tracker, key), (offsets, task.data))[1]


@jit
def scores(
    task: Task, offsets: Float[Array, " free"]
) -> tuple[Losses, Float[Array, "scans free"], Statuses]:
    """Each scan's loss, a row for each scan that sums to the gradient, and each scan's status.

    In forward mode a row is the gradient of that scan's loss. In reverse mode it is the gradient
    of the whole loss by the parameters as that scan used them. The two differ only within the
    filter's memory, so their sums over windows serve alike for curvature and standard errors.
    """
    for_each_scan = functools.partial(jnp.tile, reps=(len(task.data.first), 1))

    def forward(offsets: Array) -> tuple[Losses, tuple[Losses, Statuses]]:
        losses, status = scan_losses(task, for_each_scan(offsets))
        return losses, (losses, status)

    def reverse(offsets: Array) -> tuple[Array, tuple[Losses, Statuses]]:
        losses, status = scan_losses(task, offsets)
        return losses.sum(), (losses, status)

    if task.is_forward:
        rows, (losses, status) = jax.jacfwd(forward, has_aux=True)(offsets)
    else:
        rows, (losses, status) = jax.grad(reverse, has_aux=True)(for_each_scan(offsets))
    return losses, rows, status


def mean_loss(task: Task, offsets: Float[Array, " free"]) -> Float[Array, ""]:
    """The mean loss of a scan, differentiated by `scores`, for an optax line search."""

    @jax.custom_jvp
    def loss(offsets: Array) -> Array:
        return scores(task, offsets)[0].mean()

    @loss.defjvp
    def slope(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        losses, rows, _ = scores(task, *primals)
        return losses.mean(), jnp.sum(rows.mean(axis=0) * tangents[0])

    return loss(offsets)
