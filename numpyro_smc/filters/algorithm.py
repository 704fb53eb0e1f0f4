"""`Algorithm`: a way to filter, as one immutable object.

An algorithm holds options, and neither a model nor data. It is hashable and has no leaves as a pytree, so
it is the key of the code that is compiled for it. The chooser returns one, and results and the states of
chains store one.
"""

from abc import ABCMeta, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, Literal, NamedTuple, NoReturn, Protocol, Self

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_smc.errors import ModelError, quoted
from numpyro_smc.filters.marginals import Filtered
from numpyro_smc.model.dynamics import Dynamics, Sites
from numpyro_smc.model.missing.gaps import has_gaps_in_inputs
from numpyro_smc.model.reader import read_model
from numpyro_smc.model.resuming.comparison import mark_law
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.program import Describer
from numpyro_smc.particles.metropolis import acceptance
from numpyro_smc.particles.trees import where

Flag = bool | Array  # a Python truth value, or under `jit` a traced one


@dataclass(frozen=True, kw_only=True)
class Capabilities:
    """What an algorithm can do. Other layers ask this, and never its name. The defaults fit an exact filter.

    :ivar has_particles: whether its likelihood is random, so that no stock kernel can use it.
    :ivar bias: None if the likelihood is unbiased, and otherwise the end of a sentence that says why it is
        not, such as "replaces each cloud by a Gaussian". Kernels and estimators then refuse it.
    :ivar draws_states: whether each particle is a draw of the whole state, with nothing integrated out.
    :ivar is_plain: whether it is importance sampling and nothing more, so that an estimator may run a loop
        of its own with the same options.
    :ivar is_online: whether row t of a run has seen only the data up to t.
    :ivar is_conditional: whether it follows a reference path, and so estimates no likelihood.
    :ivar has_conditional_form: whether `Algorithm.conditional` works, as particle Gibbs needs.
    :ivar has_surrogate: whether `Algorithm.surrogate` can be differentiated.
    :ivar can_pause: whether `Algorithm.advance` can stop between the rows of a model.
    :ivar learns_parameters: whether it treats parameters without a value as part of the state.
    :ivar is_costly: whether a run costs so much that a chain should hardly search for its start.
    :ivar e_step: what `EM` averages over: drawn `"paths"`, the `"sigma_points"` of a Gaussian smoother, or
        the algorithm's own `"expectation"`.
    """

    has_particles: bool = False
    bias: str | None = None
    draws_states: bool = False
    is_plain: bool = False
    is_online: bool = True
    is_conditional: bool = False
    has_conditional_form: bool = True
    has_surrogate: bool = True
    can_pause: bool = False
    learns_parameters: bool = False
    is_costly: bool = False
    e_step: Literal["paths", "sigma_points", "expectation"] = "paths"


class Expectation(Protocol):
    """A pytree that holds the hidden variables given the data, as the E-step of `EM` finds them."""

    def expect(self, dynamics: Dynamics, is_centred: bool) -> Array:
        """Return E[log p(states, data)] under these hidden variables, at the parameters of `dynamics`."""


class Located(NamedTuple):
    """Where a filter's search for the mode of the path ended."""

    log_mass: Array  # The surrogate's log-likelihood, or -inf if the search failed.
    guess: Any  # The mode, or the search's start if it failed. It has the form of `Algorithm.first_guess`.
    fit: Any  # As the `guess` of the very same model, this spares a run its search.


def derived(default: Any) -> Any:
    """Declare a field that `Algorithm.prepared` fills in from the model. It is no option of the user's."""
    return field(default=default, repr=False, metadata={"derived": True})


@dataclass(frozen=True, kw_only=True)
class Algorithm(metaclass=ABCMeta):  # With `ABC` as a base, no old pickle's stand-in could become one.
    """Base class of all algorithms. A subclass is a frozen dataclass, whose fields are its options.

    A filter without particles needs to supply only `filter`, from which the other methods follow. For a
    particle filter, start from `ParticleAlgorithm`.

    The package calls `read`, `check` and `prepared` in that order, in Python. It calls the other methods on
    the prepared algorithm, often under `jit`, with a model whose parameters all have values. A *path* is a
    dict of the sites `model.drawn`, of shape (...), and `model.path_sites`, of shape (T, ...).

    :ivar name: what messages and exports call it. By default it is the name of the class.
    :ivar capabilities: what it can do.
    :ivar is_forward: whether derivatives are taken in forward mode. Reverse mode gives NaN where an input of
        the model has gaps.
    """

    name: ClassVar[str]
    capabilities: ClassVar[Capabilities] = Capabilities()
    is_forward: bool = derived(False)

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_static(cls)
        if "name" not in vars(cls):
            cls.name = cls.__name__

    # Before a run.

    def describers(self) -> tuple[Describer, ...]:
        """Return what must be recorded of each site's distribution, beyond its draws and its density."""
        return (mark_law,)

    def functions(self) -> dict[str, Any]:
        """Return the user's `proposal` and `look_ahead`, which are traced along with the model."""
        return {}

    def read(
        self,
        fn: Callable[..., Any],
        args: Any,
        kwargs: Any,
        describers: Iterable[Describer] = (),
        **options: Any,
    ) -> StateSpace:
        """Trace `fn(*args, **kwargs)` with all that this algorithm needs. `read_model` has the options."""
        return read_model(
            fn,
            args,
            kwargs,
            has_particles=self.capabilities.draws_states,
            describers=tuple(dict.fromkeys((*self.describers(), *describers))),
            **self.functions(),
            **options,
        )

    def check(self, model: StateSpace) -> None:
        """Raise `ModelError` unless this algorithm suits the model, whose parameters may all be None."""
        check_has_steps(model, self.name, "use smc.RBMCDA")
        model.check_can_draw()

    def check_run(self, model: StateSpace) -> None:
        """Check a model that is filtered with no kernel or estimator around it, and warn if need be."""
        self.check(model)

    def prepared(self, model: StateSpace) -> "Algorithm":
        """Return the algorithm with its `derived` fields filled in. A second call must change nothing."""
        return replace(self, is_forward=self.is_forward or has_gaps_in_inputs(model))

    def among(self, num_series: int) -> "Algorithm":
        """Return the prepared algorithm for one of so many independent series, whose errors add up."""
        return self

    def unprepared(self) -> Self:
        """Return the algorithm without what it has derived from a model, so that it suits other data."""
        defaults: dict[str, Any] = {
            one.name: one.default for one in fields(self) if "derived" in one.metadata
        }
        return replace(self, **defaults)

    # A run.

    @abstractmethod
    def filter(self, model: StateSpace, rng_key: Array) -> Filtered:
        """Return the filtering distribution of every row, with the log-likelihood."""

    def resume(self, earlier: Filtered, model: StateSpace, rng_key: Array, is_valid: Flag) -> Filtered:
        """Go on from `earlier` over the rows of `model`. Where `is_valid` is false, return NaN."""
        raise ModelError(f"{self.name} cannot resume. Call its `run` on all the data.")

    def log_likelihood(self, model: StateSpace, rng_key: Array) -> Array:
        """Return log p(data), or the log of an unbiased estimate of p(data)."""
        return self.filter(model, rng_key).log_likelihood

    def draw_path(self, model: StateSpace, rng_key: Array) -> tuple[Array, Sites]:
        """Return the log-likelihood, and one path that is drawn from the same run."""
        filter_key, path_key = jax.random.split(rng_key)
        filtered = self.filter(model, filter_key)
        paths = filtered.draw_paths(path_key, 1)
        return filtered.log_likelihood, {name: paths[name][0] for name in (*model.drawn, *model.path_sites)}

    def approximation(self, model: StateSpace) -> str | None:
        """Say why the likelihood is that of another model than this one, or return None."""
        return None

    # For the kernels.

    def surrogate(self, model: StateSpace) -> tuple[Array, Any]:
        """Return a smooth function near the log-likelihood, whose gradient steers proposals, and a guess.

        The guess is whatever the algorithm found on its way. As the `guess` of a model with similar
        parameters it saves time. Guesses have the form of `first_guess`, and may be averaged.
        """
        return self.log_likelihood(model, jax.random.key(0)), None

    def first_guess(self, model: StateSpace, number: Array | int = 0) -> Any:
        """Return a `guess` that owes nothing to an earlier one. Each `number` gives another."""
        return None

    @property
    def searches(self) -> bool:
        """Whether a run begins with one search from the model's `guess`, which `locate` can do for it."""
        return False

    def locate(self, model: StateSpace) -> Located:
        """Search from the model's `guess`, if the algorithm `searches`."""
        raise NotImplementedError

    def conditional(
        self, model: StateSpace, ancestor_sampling: bool | None, association_sweeps: int = 0
    ) -> "Algorithm":
        """Return the prepared algorithm whose `move_path` serves particle Gibbs, given its options."""
        if not self.capabilities.has_conditional_form:
            refuse_conditional_form(self)
        return self.prepared(model)

    def move_path(self, model: StateSpace, rng_key: Array, sites: Sites) -> tuple[Sites, Array]:
        """Return a new path by a move that leaves p(path | data) invariant, and the share of rows renewed."""
        _, path = self.draw_path(model, rng_key)
        # A discrete state counts as renewed even if it comes out the same.
        return self.latent_part(model, path), jnp.ones(())

    def latent_part(self, model: StateSpace, sites: Sites) -> Sites:
        """Return those of the sites that `move_path` moves."""
        return Dynamics(model).latent_part(sites)

    def log_joint(self, model: StateSpace, sites: Sites) -> Array:
        """Return log p(path, data)."""
        return Dynamics(model).log_joint(sites)

    def log_likelihood_given(self, model: StateSpace, rng_key: Array, sites: Sites) -> Array:
        """Return the estimate of a run that is known to have drawn this path."""
        return self.log_likelihood(model, rng_key)

    def for_start(self) -> "Algorithm":
        """Return the algorithm with which particle Gibbs looks for its first path."""
        return self

    def check_start(self, model: StateSpace, sites: Sites, moves_path: bool, needs_density: bool) -> None:
        """Raise or warn about what only the numbers in a chain's first state can show."""
        if needs_density:
            missing_density(model, sites, is_needed=True)

    def check_no_start(self, model: StateSpace) -> None:  # noqa: B027
        """Raise with the cause, if one can be named, when a chain has found no start."""

    def sample_of(self, model: StateSpace, sites: Sites) -> Sites:
        """Return what the user gets of a chain's sites: with deterministic sites, and no private ones."""
        return Dynamics(model).with_deterministic(sites)

    # For SMC2, the estimators and predictions.

    def begin(self, model: StateSpace, rng_key: Array, earlier: Any) -> tuple[Any, Array]:
        """Return the filter's state before row 0, and what reaching it adds to the log-likelihood.

        :param earlier: the last state for the model that this one continues, or None.
        """
        return earlier, jnp.zeros(())

    def advance(self, model: StateSpace, rng_key: Array, state: Any, span: Array) -> tuple[Any, Array]:
        """Return the filter's state after the rows `range(*span)`, and the log-likelihoods (T,) of rows."""
        raise ValueError(
            "SMC2 needs a filter that takes the rows one by one, such as smc.SIR, smc.GaussianFilter or "
            "smc.DiscreteFilter."
        )

    def expectation(self, model: StateSpace) -> Expectation:
        """Return the exact E-step, if the capability `e_step` promises one."""
        raise NotImplementedError

    def for_paths(self) -> "Algorithm":
        """Return an algorithm like this one, each of whose runs gives a good path for a prediction."""
        return self

    # The options.

    @property
    def size(self) -> int | None:
        """The number of particles for each series, or None if there are none."""
        return self.options().get("num_particles")

    def with_options(self, **changes: Any) -> Self:
        """Return a copy with other values for some of the options."""
        return replace(self, **changes)

    def options(self) -> dict[str, Any]:
        """Return the fields that a user may set, by name. The others have `repr=False`."""
        return {one.name: getattr(self, one.name) for one in fields(self) if one.repr}

    def describe(self) -> dict[str, Any]:
        """Return the options that are set as numbers and strings, for an export."""
        return {
            name: value if isinstance(value, int | float | str) else repr(value)
            for name, value in self.options().items()
            if value is not None
        }

    def __str__(self) -> str:
        defaults = {one.name: one.default for one in fields(self)}
        shown = [
            f"{name}={list(value) if isinstance(value, tuple) else value!r}"
            for name, value in self.options().items()
            if value != defaults[name]
        ]
        return f"{self.name}({', '.join(shown)})"


def check_has_steps(model: StateSpace, user: str, remedy: str) -> None:
    """Raise unless the model is a series of steps, as all are but those with `multi_target`."""
    if model.program.tracking is not None:
        raise ModelError(f"{user} needs a model with a scan. For multi_target, {remedy}.")


def check_unbiased(algorithm: Algorithm, user: str, error: type[Exception] = ValueError) -> None:
    """Raise if the likelihood is not that of the model, even on average."""
    if algorithm.capabilities.bias:
        raise error(
            f"{user} needs an unbiased likelihood, but {algorithm.name} {algorithm.capabilities.bias}. Use "
            "smc.SIR, with a proposal if you like."
        )


def refuse_conditional_form(algorithm: Algorithm) -> NoReturn:
    """Raise the error for an algorithm that particle Gibbs cannot use."""
    raise ValueError(
        f"{algorithm.name} integrates states out, so it has no conditional form to move a path with. Give it "
        "to smc.PMMH."
    )


def check_renews_whole_paths(algorithm: Algorithm, ancestor_sampling: bool | None) -> None:
    """Raise if ancestor sampling is asked of an algorithm that has no use for it."""
    if ancestor_sampling:
        raise ValueError(
            f"{algorithm.name} renews whole paths without ancestor sampling. Leave ancestor_sampling out."
        )


def renewed_path(
    algorithm: Algorithm, model: StateSpace, rng_key: Array, sites: Sites
) -> tuple[Sites, Array]:
    """Make a `move_path` that proposes a new run's path, against the estimate of a run that keeps the old.

    If the estimates have little noise, it is nearly always accepted, and early steps move as often as late.

    Reference: Andrieu, Doucet and Holenstein, Particle Markov Chain Monte Carlo Methods, section 2.4.1.
    """
    old_key, new_key, accept_key = jax.random.split(rng_key, 3)
    old_level = algorithm.log_likelihood_given(model, old_key, sites)
    new_level, path = algorithm.draw_path(model, new_key)
    is_accepted = jax.random.uniform(accept_key) < acceptance(new_level - old_level)
    old = algorithm.latent_part(model, sites)
    return where(is_accepted, {name: path[name] for name in old}, old), is_accepted.astype(float)


def missing_density(model: StateSpace, sites: Sites, is_needed: bool) -> str | None:
    """Say why a path has no density, or return None. If NUTS needs the density, raise instead."""
    if is_needed:
        model.check_has_density(model.random_sites, "NUTS given the path", "use smc.PMMH")
    names = [name for name, flag in _is_noiseless(model, sites).items() if flag]
    if not names:
        return None
    cause = f"Site {quoted(names)} has no density where its scale is zero or its covariance singular"
    if is_needed:
        raise ModelError(f"{cause}, so NUTS cannot move the parameters. Add some noise, or use smc.PMMH.")
    return cause


@jax.jit
def _is_noiseless(model: StateSpace, sites: Sites) -> Sites:
    names = [name for name in model.random_sites if model.program[name].has_density]
    log_probs = Dynamics(model).replay(sites, "log_prob", names).sites
    return {name: ~(log_prob < jnp.inf).all() for name, log_prob in log_probs.items()}
