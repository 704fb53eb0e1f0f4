"""A model as the algorithms hold it: a pytree of its numbers, with its structure as static data."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax
from jax import Array

from numpyro_smc.errors import ModelError, quoted
from numpyro_smc.model.analysis.structure import Structure, structure_of
from numpyro_smc.model.tracing.graph import Label, Scope
from numpyro_smc.model.tracing.program import RANDOM, Program, labels


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class StateSpace:
    """A state-space model together with its data, frozen at the moment when it was read.

    With parameters theta, an initial state x_0, and latent sites x_t and observations y_t in step t, the
    model is

        p(x_0, ..., x_T, y_1, ..., y_T | theta) = p(x_0 | theta) prod_t p(x_t, y_t | c_{t-1}, theta),

    where the scan's carry c_t is a function of c_{t-1}, x_t and y_t. Sites before and after the scan may add
    further factors.

    The object is a pytree whose leaves are the model's numbers, and whose structure is static. So it can be
    passed to a jitted function, and new data of the same shape is not compiled again. `Dynamics` evaluates it
    there. A pickle keeps only its `Ending`.

    :ivar constants: every number in the traced graph, the data included, as JAX or NumPy arrays.
    :ivar params: by name, the values of those sites before the scan that are given. A value is an array in
        the site's shape, or a pytree for a `numpyro.param`.
    :ivar program: the graph, and a description of each site.
    :ivar initial: the sites before the scan that form the initial state. The other latent ones are
        parameters.
    :ivar uncounted: the observed sites before the scan whose density is left out, because the caller or an
        earlier run has counted it.
    :ivar entry: by number, the leaves of the carry that start from these values and not from the model's, as
        they do when a run is resumed.
    :ivar held: the discrete parameters among `params` that a kernel holds while it moves the others. Unlike
        that of any other given site, their prior counts.
    :ivar guess: where a filter that searches for the mode of the path should start, if that is known.

    Reference: Kokkala, Particle and Sigma-Point Methods for State and Parameter Estimation, chapter 2.
    """

    constants: tuple[Any, ...]
    params: dict[str, Any]
    program: Program = field(metadata={"static": True})
    initial: tuple[str, ...] = field(metadata={"static": True})
    uncounted: tuple[str, ...] = field(default=(), metadata={"static": True})
    entry: dict[int, Array] = field(default_factory=dict)
    held: tuple[str, ...] = field(default=(), metadata={"static": True})
    guess: Any = None

    @property
    def drawn(self) -> tuple[str, ...]:
        """The sites before the scan that have no value, so that each particle draws its own."""
        return tuple(name for name in self.program.names("before", *RANDOM) if name not in self.params)

    @property
    def free_parameters(self) -> tuple[str, ...]:
        """The sites in `drawn` that are not the initial state."""
        return tuple(name for name in self.drawn if name not in self.initial)

    @property
    def discrete_parameters(self) -> tuple[str, ...]:
        """The discrete parameters that are free or `held`."""
        return self.held or tuple(name for name in self.free_parameters if self.program[name].is_discrete)

    @property
    def states(self) -> tuple[str, ...]:
        """The latent sites of the step, including observed ones whose gaps are drawn."""
        return self.program.names("step", *RANDOM)

    @property
    def random_sites(self) -> tuple[str, ...]:
        """The sites that differ between particles: `drawn` and `states`."""
        return (*self.drawn, *self.states)

    @property
    def has_discrete_states(self) -> bool:
        """Whether any latent site of the step is discrete."""
        return any(self.program[name].is_discrete for name in self.program.names("step", "latent"))

    @property
    def coordinates(self) -> tuple[str, ...]:
        """The sites over which a step has a density.

        These are the `states`, except in a model that samples noise e and records x = f(c) + s * e. There, x
        takes the place of e.
        """
        centring = self.structure.centring
        return (*(name for name in self.states if name not in centring.noise), *centring.states)

    @property
    def scored_coordinates(self) -> list[str]:
        """The `coordinates` over which a density or a mode is defined.

        Gaps that are drawn only to be recorded are left out, because they must not move the mode of the
        others.
        """
        return [name for name in self.coordinates if name not in self.structure.unread_gaps]

    @property
    def path_sites(self) -> tuple[str, ...]:
        """The sites that a path holds for each step.

        These are the `states`, and the deterministic sites that rounding could spoil if they were computed
        again.
        """
        return (*self.states, *self.structure.recorded)

    @property
    def structure(self) -> Structure:
        """What differs between particles and what they share, and whether the states are Markov."""
        return structure_of(self.program, self.drawn)

    @property
    def scope(self) -> Scope:
        """The graph with its constants, the `params` and the `entry` filled in."""
        return (
            Scope.of(self.program.graph, self.constants).given("value", self.params).given("init", self.entry)
        )

    def given(self, params: Mapping[str, Any]) -> "StateSpace":
        """Return this model with values for more of the sites before the scan."""
        return replace(self, params={**self.params, **params})

    @property
    def outline(self) -> "StateSpace":
        """This model with its free parameters marked as known, for questions about its structure alone."""
        return self.given(dict.fromkeys(self.free_parameters))

    def given_parameters(self, sites: Mapping[str, Any]) -> "StateSpace":
        """Return this model with its free parameters at their values in a sample of its sites."""
        return self.given({name: sites[name] for name in self.free_parameters})

    def holding(self, sites: Mapping[str, Any]) -> "StateSpace":
        """Return this model with its discrete parameters `held` at their values in a sample of its sites."""
        names = self.discrete_parameters
        return replace(self.given({name: sites[name] for name in names}), held=names)

    def type_of(self, name: str) -> jax.ShapeDtypeStruct:
        """The shape and dtype of a site's value, with the time axis for a site in the step."""
        single = self.program.graph.type_of(("value", name))
        steps = (self.program.num_steps,) if self.program[name].stage == "step" else ()
        return jax.ShapeDtypeStruct((*steps, *single.shape), single.dtype)

    def is_random(self, label: Label) -> bool:
        """Whether a labelled value depends on any of the `random_sites`, at this step or an earlier one."""
        return not self.program.history([label]).isdisjoint(labels("value", self.random_sites))

    def check_can_draw(self) -> None:
        """Raise unless every site that particles draw has a proper distribution."""
        for name in self.random_sites:
            site = self.program[name]
            remedy = "give it a value in params=" if site.stage == "before" else "mark gaps in data with NaN"
            if ("draw", name) not in self.program.graph:
                other = ""
                if name in self.initial:
                    other = ", or leave it out of initial_state=[...] and use a kernel"
                raise ModelError(f"Site {name!r} cannot be sampled. Give it a proper distribution{other}.")
            if site.is_weighted:
                raise ModelError(
                    f"Site {name!r} must be drawn for each particle, but it is masked or scaled (as by "
                    f"obs_mask), so it has no distribution. Keep masks and scales off it, or {remedy}."
                )

    def check_has_density(self, names: Iterable[str], user: str, remedy: str) -> None:
        """Raise if any of these sites can only be simulated. `user` and `remedy` go into the message."""
        simulated = [name for name in names if not self.program[name].has_density]
        if simulated:
            raise ModelError(
                f"{user} needs the density of site {quoted(simulated)}, which can only be simulated. Give "
                f"its distribution a `log_prob`, or {remedy}."
            )

    def check_discrete_parameters(self) -> None:
        """Raise for a discrete parameter whose elements cannot be drawn and moved one at a time."""
        graph = self.program.graph
        for name in self.discrete_parameters:
            kind = self.type_of(name)
            has_parts = ("parts", name) in graph
            is_joint = graph.type_of(("parts", name)).event_shape if has_parts else kind.shape
            if is_joint:
                problem = "a prior that ties its elements together. Give each its own"
            elif ("draw", name) not in graph or self.program[name].is_weighted:
                problem = "a prior that is improper, masked or scaled. Give it a plain one"
            elif kind.dtype == bool:
                problem = "Boolean values. Let its distribution draw integers"
            else:
                continue
            raise ModelError(
                f"The discrete parameter {name!r} has {problem}, or add it to initial_state=[...] so that "
                "each particle draws it."
            )

    def check_parameters_precede_state(self) -> None:
        """Raise if a parameter's prior depends on the initial state, which is drawn after it."""
        for name in self.free_parameters:
            parents = self.initial_parents(name)
            if parents:
                raise ModelError(
                    f"The prior of parameter {name!r} depends on the initial state {parents[0]!r}. Make "
                    f"{parents[0]!r} a parameter too, by leaving it out of initial_state=[...]."
                )

    def initial_parents(self, name: str) -> list[str]:
        """The initial-state sites on which the density of a site before the scan depends."""
        read = self.program.sources(label for label in self.program.densities("before") if label[1] == name)
        return [other for other in self.initial if other in self.drawn and ("value", other) in read]

    # It is immutable, and a copy would otherwise be made as a pickle is, which loses the graph.
    def __deepcopy__(self, memo: dict[int, object]) -> "StateSpace":
        return self

    def __copy__(self) -> "StateSpace":
        return self
