"""`explain`: how a model is read, and which filter it gets."""

import textwrap
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

from numpyro_smc.choosing.auto_filter import LEAST_PARTICLES, AutoFilter
from numpyro_smc.choosing.rules import Needs, choose
from numpyro_smc.errors import ModelError
from numpyro_smc.model.series import num_series
from numpyro_smc.model.series_parameters import own_parameters
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.program import SCORED
from numpyro_smc.model.tracing.sites import NORMALISER
from numpyro_smc.progress import progress_line

Shapes = dict[str, tuple[int, ...]]
_MAX_LISTED = 20  # a Python loop has a site for each step


@dataclass(frozen=True, repr=False)
class Explanation:
    """What `explain` found. It prints as a table.

    :ivar parameters: the shape of each, by name; and so for `initial_state`, `paths` and `observations`.
    :ivar num_steps: of the scan, or the rows of a `multi_target`.
    :ivar time_order: how the steps came about, and whether they take quadratic time.
    :ivar num_series: how many are independent given the parameters.
    :ivar own_parameters: those of which each series has its own, and which it can therefore move alone.
    :ivar obstacle: why there is no transition density, which most smoothers need. None if there is one.
    :ivar filter: the one that `AutoFilter` picks, and `reason` why.
    :ivar refusal: why the model cannot be filtered, or None.
    """

    parameters: Shapes = field(default_factory=dict)
    initial_state: Shapes = field(default_factory=dict)
    paths: Shapes = field(default_factory=dict)
    observations: Shapes = field(default_factory=dict)
    num_steps: int = 0
    num_series: int = 1
    obstacle: str | None = None
    filter: str | None = None
    reason: str | None = None
    refusal: str | None = None
    time_order: str = "as written"
    own_parameters: tuple[str, ...] = ()

    def __repr__(self) -> str:
        def listed(shapes: Shapes) -> str:
            names = [f"{name} {shape}" if shape else name for name, shape in shapes.items()]
            return ", ".join(names if len(names) <= _MAX_LISTED else [*names[:4], "...", names[-1]]) or "none"

        own = f", each with its own {', '.join(self.own_parameters)}" if self.own_parameters else ""
        rows = {
            "Parameters": listed(self.parameters),
            "Initial state": listed(self.initial_state),
            "Paths": listed(self.paths),
            "Observations": listed(self.observations),
            "Steps": self.num_steps,
            "Time order": self.time_order,
            "Independent series": f"{self.num_series}{own}",
            "Transition density": f"no: {self.obstacle}." if self.obstacle else "yes",
            "Filter": self.filter,
            "Reason": self.reason,
        }
        return "\n".join(
            textwrap.fill(str(text), 100, initial_indent=f"{title:<20}", subsequent_indent=" " * 20)
            for title, text in ({"Refused": self.refusal} if self.refusal else rows).items()
        )


def explain(model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Explanation:
    """Tell how `model(*args, **kwargs)` is read, and which filter `AutoFilter` picks for it.

    If no filter is exact, it compiles and runs the pilot, at parameters that are typical of the posterior.
    A model that is refused raises no error here: the result gives the cause.
    """
    try:
        with progress_line(True):
            return _explanation(AutoFilter(model).read(args, kwargs))
    except ModelError as error:
        return Explanation(refusal=str(error))


def _explanation(model: StateSpace) -> Explanation:
    program = model.program
    fixed = model.outline

    def shapes(names: Iterable[str]) -> Shapes:
        return {name: (program.form or model).type_of(name).shape for name in names}

    moved = model.free_parameters
    # With a path, as a kernel runs it, so that a fit which follows finds its code compiled.
    needs = Needs(LEAST_PARTICLES, with_path=bool(moved), is_repeated=bool(moved))
    decision = choose(model, needs, moved)
    found: dict[str, Any] = {
        "parameters": shapes(model.free_parameters),
        "filter": str(decision.algorithm),
        "reason": decision.reason,
    }
    if associations := program.names(None, "labels"):
        rows = program.num_steps
        return Explanation(
            **found,
            paths=dict.fromkeys(associations, (rows,)),
            observations=dict.fromkeys(program.names(None, "measurements"), (rows,)),
            num_steps=rows,
            obstacle="the targets' states are integrated out",
        )
    written = program.written
    return Explanation(
        **found,
        initial_state=shapes(name for name in fixed.drawn if program[name].kind == "latent"),
        paths=shapes(name for name in written.names(None, "latent") if name not in program.names("before")),
        observations=shapes(name for name in written.names(None, *SCORED) if not name.endswith(NORMALISER)),
        time_order=program.time_order,
        num_steps=program.num_steps,
        num_series=num_series(fixed),
        own_parameters=() if model.discrete_parameters or not moved else own_parameters(model),
        obstacle=fixed.structure.obstacle,
    )
