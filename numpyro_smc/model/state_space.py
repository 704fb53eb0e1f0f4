"""A model as the algorithms hold it: a pytree of its numbers, with its structure as static data."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax

from numpyro_smc.errors import ModelError, quoted
from numpyro_smc.model.analysis.structure import Structure, structure_of
from numpyro_smc.model.tracing.graph import Label, Scope
from numpyro_smc.model.tracing.program import RANDOM, Program, labels


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class StateSpace:
    """A model with its data, frozen at the moment it was read. A pickle keeps only its `Ending`."""

    constants: tuple[Any, ...]
    params: dict[str, Any]
    program: Program = field(metadata={"static": True})
    initial: tuple[str, ...] = field(metadata={"static": True})
    # Observed sites before the scan that somebody else accounts for.
    uncounted: tuple[str, ...] = field(default=(), metadata={"static": True})
    # Leaves of the carry that start from these values, as when a run is resumed, and not from the model's.
    entry: dict[int, Any] = field(default_factory=dict)
    # Where a filter that searches for the path's mode should start: see `Algorithm.surrogate`.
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
    def states(self) -> tuple[str, ...]:
        """The step's latent sites."""
        return self.program.names("step", *RANDOM)

    @property
    def random_sites(self) -> tuple[str, ...]:
        """The sites that differ between particles: `drawn` and `states`."""
        return (*self.drawn, *self.states)

    @property
    def coordinates(self) -> tuple[str, ...]:
        """The sites over which a step has a density: `states`, with new states in place of their noise."""
        noise, centred = self.structure.centring
        return (*(name for name in self.states if name not in noise), *centred)

    @property
    def scored_coordinates(self) -> list[str]:
        """Those of a density or mode. Gaps that are drawn only to be recorded must not move the others."""
        return [name for name in self.coordinates if name not in self.structure.unread_gaps]

    @property
    def path_sites(self) -> tuple[str, ...]:
        """What a path holds for each step: `states`, and what rounding could spoil if it were rebuilt."""
        return (*self.states, *self.structure.recorded)

    @property
    def structure(self) -> Structure:
        return structure_of(self.program, self.drawn)

    @property
    def scope(self) -> Scope:
        return (
            Scope.of(self.program.graph, self.constants).given("value", self.params).given("init", self.entry)
        )

    def given(self, params: Mapping[str, Any]) -> "StateSpace":
        """This model with values for more of the sites before the scan."""
        return replace(self, params={**self.params, **params})

    @property
    def outline(self) -> "StateSpace":
        """This model with its free parameters marked as known, for questions about its structure alone."""
        return self.given(dict.fromkeys(self.free_parameters))

    def given_parameters(self, sites: Mapping[str, Any]) -> "StateSpace":
        """This model with its free parameters at their values in a sample."""
        return self.given({name: sites[name] for name in self.free_parameters})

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
                other = ", or leave it out of initial_state=[...] and use a kernel" * (name in self.initial)
                raise ModelError(f"Site {name!r} cannot be sampled. Give it a proper distribution{other}.")
            if site.is_weighted:
                raise ModelError(
                    f"Site {name!r} must be drawn for each particle, but it is masked or scaled (as by "
                    f"obs_mask), so it has no distribution. Keep masks and scales off it, or {remedy}."
                )

    def check_has_density(self, names: Iterable[str], user: str, remedy: str) -> None:
        """Raise if any of these sites can only be simulated."""
        if simulated := [name for name in names if not self.program[name].has_density]:
            raise ModelError(
                f"{user} needs the density of site {quoted(simulated)}, which can only be simulated. Give "
                f"its distribution a `log_prob`, or {remedy}."
            )

    def check_parameters_precede_state(self) -> None:
        """Raise if a parameter's prior depends on the initial state, which is drawn after it."""
        for name in self.free_parameters:
            if parents := self.initial_parents(name):
                raise ModelError(
                    f"The prior of parameter {name!r} depends on the initial state {parents[0]!r}. Make "
                    f"{parents[0]!r} a parameter too, by leaving it out of initial_state=[...]."
                )

    def initial_parents(self, name: str) -> list[str]:
        """The initial-state sites on which the density of a site before the scan depends."""
        read = self.program.sources(label for label in self.program.densities("before") if label[1] == name)
        return [other for other in self.initial if other in self.drawn and ("value", other) in read]

    def __deepcopy__(self, memo: Any) -> "StateSpace":
        return self

    def __copy__(self) -> "StateSpace":
        return self
