"""The arguments of `multi_target`: checked, written into a model's graph, and read back as a `Scene`."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from numpyro_smc.errors import ModelError, is_concrete
from numpyro_smc.gaussian.kalman import Gaussian
from numpyro_smc.gaussian.rules import NoisyFunction, Rule
from numpyro_smc.model.data import as_array
from numpyro_smc.model.graph import Mark
from numpyro_smc.model.missing import layers
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.tracking.association import Prior
from numpyro_smc.tracking.scans import Scans, ScansPrior
from numpyro_smc.tracking.scene import Scene
from numpyro_smc.tracking.sightings import Sightings, SightingsPrior, survival_of
from numpyro_smc.tracking.timeline import Timeline, timeline_of

# Their derivative is constant almost everywhere, though they are not affine.
_STEPWISE = {"ceil", "convert_to_integer", "floor", "rem", "round", "sign", "stop_gradient"}
_STEPWISE |= {"argmax", "argmin", "eq", "ge", "gt", "is_finite", "le", "lt", "ne", "sort", "top_k"}


class Facts(NamedTuple):
    """What a program records about its `multi_target`, beside the graph."""

    num_rows: int
    breadth: int  # a guess at how many targets are alive at once; only speed and mixing depend on it
    is_scans: bool
    has_lifetime: bool
    angles: tuple[int, ...]

    def without_sizes(self) -> "Facts":
        """What stays the same from one chunk of data to the next."""
        return self._replace(num_rows=0, breadth=0)


def _prior(facts: Facts, numbers: Sequence[Any], survival: Any) -> Prior:
    return ScansPrior(*numbers) if facts.is_scans else SightingsPrior(numbers[0], numbers[1], survival)


class Specification:
    """One call of `multi_target`, apart from its data."""

    def __init__(
        self,
        times: Any,
        birth: Any,
        transition: NoisyFunction,
        observation: NoisyFunction,
        association: Sightings | Scans,
        clutter: Any,
        angles: Sequence[int],
    ) -> None:
        if not isinstance(association, Sightings | Scans):
            raise ModelError("association must be smc.tracking.Sightings(...) or smc.tracking.Scans(...).")
        self.timeline, num_rows, widest = timeline_of(times)
        self.birth = _birth_of(birth)
        state = self.birth.mean[:, 0]
        self.transition, size = _checked("transition", transition, state, jnp.ones(()))
        if size != len(state):
            raise ModelError(f"transition returns a mean of {size} elements, but birth has {len(state)}.")
        self.observation, self.size = _checked("observation", observation, state)
        if not all(0 <= axis < self.size for axis in angles):
            raise ModelError(
                f"angles must be indices into a measurement of {self.size} elements, not {angles}."
            )
        lifetime = getattr(association, "lifetime", None)
        self.survival = None if lifetime is None else survival_of(lifetime)
        guess = widest if isinstance(association, Scans) else max(widest, min(num_rows // 6, 128))
        breadth = 1 << max(guess - 1, 31).bit_length()
        self.facts = Facts(
            num_rows,
            breadth,
            isinstance(association, Scans),
            lifetime is not None,
            tuple(angles),
        )
        fields = [field.name for field in dataclasses.fields(association) if field.name != "lifetime"]
        self.numbers = [jnp.asarray(getattr(association, field), float) for field in fields]
        self.prior = _prior(self.facts, self.numbers, self.survival)
        amount = association.clutter_rate if isinstance(association, Scans) else association.clutter_prob
        self.clutter = _clutter_of(
            clutter, self.size, is_needed=not (is_concrete(amount) and np.all(amount == 0))
        )

    def rows_of(self, obs: Any) -> Any:
        """The user's data as (M, p), checked."""
        rows, wanted = as_array(obs), (self.facts.num_rows, self.size)
        if np.shape(rows) != wanted and (np.shape(rows) != wanted[:1] or (self.size > 1 and wanted[0])):
            raise ModelError(
                f"obs has shape {np.shape(rows)}, but there are {wanted[0]} times and the observation has "
                f"{wanted[1]} elements. Give it shape {wanted}."
            )
        if is_concrete(rows):
            _check_values(np.asarray(rows, float).reshape(wanted))
        return (np if is_concrete(rows) else jnp).asarray(rows, float).reshape(wanted)

    def scene(self, rows: Array) -> Scene:
        """The scene for data (M, p) in the caller's order."""
        rows = self.timeline.sorted(rows, jnp.nan)
        is_present = ~jnp.isnan(rows).all(1)
        rows = jnp.where(is_present[:, None], rows, 0.0)
        log_clutter = jnp.full(len(rows), -jnp.inf)
        if self.clutter is not None:
            log_clutter = jnp.where(self.clutter.support(rows), self.clutter.log_prob(rows), -jnp.inf)
        functions = self.transition, self.observation
        return Scene(
            self.timeline,
            rows.T,
            is_present,
            log_clutter,
            self.birth,
            *functions,
            self.prior,
            self.facts.angles,
        )

    def record(self, mark: Mark, obs: Any) -> Facts:
        """Label all that `scene_of` needs."""
        scene = self.scene(mark(("scene", "obs"), jnp.asarray(self.rows_of(obs), float)))
        mark(
            ("scene", "arrays"),
            (scene.timeline, scene.measurements, scene.is_present, scene.log_clutter, scene.birth),
        )
        mark(("scene", "numbers"), self.numbers)
        state = mark(("scene", "state"), jnp.zeros(len(self.birth.mean)))
        elapsed = mark(("scene", "elapsed"), jnp.ones(()))
        for name, function in [
            ("transition", lambda x: self.transition(x, elapsed)),
            ("observation", self.observation),
        ]:
            _, cov = mark(("scene", name), function(state))
            mark(("scene", f"{name} shape"), (jax.jacfwd(function)(state)[0], cov))
        if self.survival is not None:
            mark(("scene", "survival"), self.survival(elapsed))
        return self.facts


def labels_site(model: StateSpace) -> str:
    """The name that `multi_target` was given."""
    return model.program.names(None, "labels")[0]


@jax.jit
def arrays_of(model: StateSpace) -> tuple[Timeline, Gaussian]:
    """The timeline and the birth law. Only the latter needs the parameters to have values."""
    timeline, *_, birth = model.scope.get("scene", ["arrays"])["arrays"]
    return timeline, birth


def scene_of(model: StateSpace, rule: str | Rule) -> Scene:
    """The scene of a model whose parameters all have values."""
    facts: Facts = model.program.scene
    outputs = ["transition", "observation", *(["survival"] if facts.has_lifetime else [])]
    scope = model.scope.computing(
        [("scene", name) for name in outputs], unless_reading=[("scene", "state"), ("scene", "elapsed")]
    )

    def function(name: str, *inputs: str) -> Any:
        return lambda *values: scope.given("scene", dict(zip(inputs, values, strict=True))).get(
            "scene", [name]
        )[name]

    found = scope.get("scene", ["arrays", "numbers"])
    timeline, measurements, is_present, log_clutter, birth = found["arrays"]
    return Scene(
        timeline,
        measurements,
        is_present,
        log_clutter,
        birth,
        function("transition", "state", "elapsed"),
        function("observation", "state"),
        _prior(facts, found["numbers"], function("survival", "elapsed") if facts.has_lifetime else None),
        facts.angles,
        "extended" if is_affine(model) else rule,
    )


def is_affine(model: StateSpace) -> bool:
    """Whether Kalman's formulas are exact: slopes and covariances do not depend on the state."""
    graph = model.program.graph
    moving = graph.downstream(graph.nodes([("scene", "state")]), set())
    shapes = graph.nodes([("scene", "transition shape"), ("scene", "observation shape")])
    return not (model.program.scene.angles or moving & shapes or graph.primitives(moving) & _STEPWISE)


def _birth_of(birth: Any) -> Gaussian:
    base = layers(birth)[-1]
    if isinstance(base, dist.Normal) and len(birth.shape()) <= 1:
        mean, cov = jnp.atleast_1d(birth.mean), jnp.diag(jnp.atleast_1d(birth.variance))
    elif isinstance(birth, dist.MultivariateNormal | dist.LowRankMultivariateNormal):
        mean, cov = birth.mean, birth.covariance_matrix
    elif isinstance(birth, tuple) and len(birth) == 2:
        mean, cov = birth
    else:
        raise ModelError("birth must be a Normal or MultivariateNormal, or a pair (mean, covariance).")
    mean, cov = jnp.asarray(mean, float), jnp.asarray(cov, float)
    if mean.ndim != 1 or cov.shape != 2 * mean.shape:
        raise ModelError(
            f"birth has a mean {mean.shape} and a covariance {cov.shape}. They must be (d,) and (d, d)."
        )
    return Gaussian(mean[..., None], cov[..., None])


def _checked(name: str, function: NoisyFunction, *arguments: Array) -> tuple[NoisyFunction, int]:
    """`function` with float results, and the length of its mean."""

    def as_floats(*values: Array) -> tuple[Array, Array]:
        returned = function(*values)
        if not isinstance(returned, tuple | list) or len(returned) != 2:
            raise ModelError(f"{name} must return a pair: `return mean, covariance`.")
        return jnp.asarray(returned[0], float), jnp.asarray(returned[1], float)

    mean, cov = jax.eval_shape(as_floats, *arguments)
    if mean.ndim != 1 or cov.shape != 2 * mean.shape:
        raise ModelError(
            f"{name} returns a mean {mean.shape} and a covariance {cov.shape}. They must be (n,) and (n, n)."
        )
    return as_floats, mean.shape[0]


def _clutter_of(clutter: Any, size: int, is_needed: bool) -> Any:
    if clutter is None and not is_needed:
        return None
    base = layers(clutter)[-1]
    if not isinstance(base, dist.Distribution) or isinstance(base, dist.Delta) or base.support.is_discrete:
        raise ModelError(
            "Clutter needs a density. Pass clutter=dist.Uniform(low, high).to_event(1), or the like."
        )
    clutter = clutter.expand([1]) if size == 1 and not clutter.shape() else clutter
    if clutter.shape() != (size,):
        raise ModelError(f"clutter has shape {clutter.shape()}, but a measurement has shape {(size,)}.")
    return clutter.to_event()


def _check_values(rows: np.ndarray) -> None:
    is_whole = np.isfinite(rows).all(1)
    if len(broken := np.flatnonzero(~is_whole & ~np.isnan(rows).all(1))):
        raise ModelError(
            f"Row {broken[0]} of obs is partly missing or infinite. Complete it, or make it all NaN."
        )
    if is_whole.sum() > 1:
        size, spread = np.abs(rows[is_whole]).max(0), rows[is_whole].std(0)
        resolution = size * jnp.finfo(jnp.result_type(float)).eps
        if np.any(is_coarse := (resolution > 0.02) & (resolution > 1e-4 * spread)):
            column = is_coarse.argmax()
            raise too_coarse(column, size[column])


def too_coarse(column: Any, size: Any) -> ModelError:
    """The error for coordinates so far from the origin that floats blur them."""
    return ModelError(
        f"Column {column} of obs is near {size:.3g}, which floats of this width resolve too coarsely. "
        "Subtract a nearby origin from obs, birth and clutter, or call numpyro.enable_x64() first."
    )
