"""What is to be estimated: a model, its unknown parameters, and where the search for them starts."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, random
from jax.flatten_util import ravel_pytree
from numpyro.distributions import biject_to, constraints

from numpyro_smc.errors import ModelError, quoted
from numpyro_smc.learning.optimization import Local
from numpyro_smc.model.dynamics import Sites
from numpyro_smc.model.missing.gaps import has_gaps_in_inputs
from numpyro_smc.model.parameters import ParameterSpace
from numpyro_smc.model.reader import conformed
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.program import named

_NUM_PRIOR_DRAWS = 101  # A prior's median is that of so many draws. A start need not be precise.
_NOTABLE_SHARE = 0.3  # A parameter takes part in a direction if it has this share of the largest element.
# A maximum lies on an edge if, along that unconstrained coordinate, Newton's step and the standard error
# are longer than these.
_LONG_STEP = 0.2
_LARGE_ERROR = 3.0


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """A model and the parameters to estimate. A position is all of them as one unconstrained vector."""

    model: StateSpace
    names: tuple[str, ...] = field(metadata={"static": True})  # The parameters to estimate.
    use_prior: bool = field(metadata={"static": True})  # Whether the objective includes their priors.
    # Whether derivatives are taken in forward mode. Reverse mode would carry a covariate's NaN into the
    # gradient, even where its observation is missing.
    is_forward: bool = field(default=False, metadata={"static": True})

    @property
    def space(self) -> ParameterSpace:
        """The map between the parameters and positions."""
        return ParameterSpace(self.model, self.names)

    @property
    def outline(self) -> StateSpace:
        """The model with its parameters marked as known, for questions about its structure alone."""
        return self.model.given(dict.fromkeys(self.names))

    def at(self, position: Array | np.ndarray) -> StateSpace:
        """Return the model with its parameters at a position."""
        return self.model.given(values_at(self, position))

    def log_prior(self, model: StateSpace) -> Array:
        """Return what the prior adds to the objective, at the parameters of `model`."""
        return self.space.log_prior(model.params) if self.use_prior else jnp.zeros(())

    def flattest(self, observed: Local) -> list[str]:
        """Return the parameters that take a notable part in the direction of least curvature."""
        _, _, axes = observed.spectrum()
        direction = axes[:, 0]
        parts = self.space.by_name(jnp.abs(direction))
        threshold = _NOTABLE_SHARE * np.abs(direction).max()
        return [name for name in self.names if ravel_pytree(parts[name])[0].max() > threshold]


def on_edges(problem: Problem, observed: Local) -> dict[str, Any]:
    """Tell for each parameter which of its elements have their maximum on the edge of the support.

    That edge is infinitely far away, so Newton's step stays long although nothing is left to gain.
    """
    root = observed.basis
    graph = problem.model.program.graph
    newton_step = root @ root.T @ observed.gradient
    errors = np.linalg.norm(root, axis=1)
    is_receding = (np.abs(newton_step) > _LONG_STEP) & (errors > _LARGE_ERROR)
    found = dict.fromkeys(problem.names, np.False_)
    parts = problem.space.by_name(jnp.asarray(is_receding, float)) if is_receding.any() else {}
    for name, part in parts.items():
        support = graph.type_of(("support", name))
        support = getattr(support, "base_constraint", support)
        if support is not constraints.real:
            # The coordinates of a simplex or a matrix are not its elements, so it is flagged as a whole.
            found[name] = jax.tree.map(
                lambda flags, rank=support.event_dim: flags.any() if rank else flags > 0, part
            )
    return found


def unknown_parameters(model: StateSpace) -> tuple[str, ...]:
    """Return the parameters that nobody has fixed, among both `sample` and `numpyro.param` sites."""
    program = model.program
    learnable = [name for name in program.names("before", "fixed") if ("support", name) in program.graph]
    wanted = {*model.free_parameters, *learnable} - set(model.params)
    return tuple(name for name in program.names("before") if name in wanted)


def pose(model: StateSpace, use_prior: bool, caller: str) -> Problem:
    """Return the problem of estimating all unknown parameters, or raise if one cannot be estimated."""
    problem = Problem(model, unknown_parameters(model), use_prior, has_gaps_in_inputs(model))
    program = model.program
    if not problem.names:
        hint = f" {quoted(model.initial)} counts as initial state; initial_state=[] changes that."
        raise ModelError(
            f"{caller} has no parameters to estimate. Declare them before the scan, with numpyro.param or "
            f"numpyro.sample, and leave them out of params=.{hint if model.initial else ''}"
        )
    model.check_parameters_precede_state()
    densities = [*program.densities("before"), *program.densities("step"), *program.densities("after")]
    counted = [(role, name) for role, name in densities if use_prior or name not in problem.names]
    read = named("value", program.history(counted))
    for name in problem.names:
        _check_is_continuous(model, name, caller)
        if name not in read:
            raise ModelError(
                f"The likelihood does not depend on parameter {name!r}, so {caller} cannot estimate it. Fix "
                "it with params={...}, or, if it shapes the prior of another, pass use_prior=True. A profile "
                "uses no priors, so there it must be fixed."
            )
    return problem


def _check_is_continuous(model: StateSpace, name: str, caller: str) -> None:
    """Raise unless the parameter holds floats, with a support that maps to unconstrained coordinates."""
    graph = model.program.graph
    if model.program[name].is_discrete:
        raise ModelError(
            f"Parameter {name!r} is discrete, and {caller} moves only continuous ones. Fix it with "
            "params={...} and compare its values, or sum over it by listing it in initial_state=[...]."
        )
    leaves = jax.tree.leaves(graph.type_of(("value", name)))
    if not all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in leaves):
        raise ModelError(
            f"Parameter {name!r} holds integers. Write its initial value as a float, or fix it with "
            "params={...}."
        )
    try:
        jax.eval_shape(_find_bijection, graph.type_of(("support", name)))
    except (KeyError, NotImplementedError):
        raise ModelError(
            f"Parameter {name!r} has a constraint that NumPyro cannot map to free coordinates. Give it one "
            "that `biject_to` knows, or fix it with params={...}."
        ) from None


def _find_bijection(support: constraints.Constraint) -> None:
    """Let NumPyro raise if it knows no map to this support."""
    biject_to(support)


def first_position(problem: Problem, init_params: Mapping[str, Any]) -> np.ndarray:
    """Return the position (d,) of `init_params`, filled up by params' initial values and priors' medians."""
    unknown = [name for name in init_params if name not in problem.names]
    if unknown:
        raise ModelError(
            f"init_params names {quoted(unknown)}, but the unknown parameters are {quoted(problem.names)}."
        )
    given = {name: conformed(problem.model, name, init_params[name], "init_params") for name in init_params}
    position, is_inside = jax.device_get(_start(problem, given))
    outside = [name for name in problem.names if not is_inside[name]]
    if outside:
        raise ModelError(
            f"Parameter {quoted(outside)} starts outside its support, or on its edge. Give it a value "
            "strictly inside, in init_params={...}."
        )
    return position.astype(float)


@jax.jit
def _start(problem: Problem, values: Sites) -> tuple[Array, Sites]:
    """Return the first position given some values, and whether each parameter lies inside its support."""
    model = problem.model.given(values)
    if model.free_parameters:
        rest = ParameterSpace(model)
        keys = random.split(random.key(0), _NUM_PRIOR_DRAWS)
        median = jnp.nanmedian(jax.vmap(lambda key: rest.position(rest.draw(key)))(keys), 0)
        model = model.given(rest.values(jnp.where(jnp.isfinite(median), median, 0.0)))
    values = model.scope.get("value", problem.names)
    supports = model.scope.get("support", problem.names)
    free = problem.space.unconstrain(values)

    def is_inside(name: str) -> Array:
        is_off_edges = jnp.isfinite(ravel_pytree(free[name])[0]).all()
        is_supported = [jnp.all(supports[name](leaf)) for leaf in jax.tree.leaves(values[name])]
        return is_off_edges & jnp.array(is_supported).all()

    return problem.space.position(free), {name: is_inside(name) for name in problem.names}


@jax.jit
def values_at(problem: Problem, position: Array) -> Sites:
    """Return the parameters at a position."""
    return problem.space.values(position)


@jax.jit
def log_prior_at(problem: Problem, position: Array) -> Array:
    """Return what the prior adds to the objective at a position."""
    return problem.log_prior(problem.at(position))


@jax.jit
def standard_errors(problem: Problem, position: Array, root: Array) -> Sites:
    """Return the parameters' standard errors by the delta method.

    If the position has covariance R R', with R = `root` (d, d), an element with gradient g has error |g' R|.
    """
    slopes = jax.jacfwd(problem.space.values)(position)
    return jax.tree.map(lambda slope: jnp.linalg.norm(slope @ root, axis=-1), slopes)
