"""The other form of a path: standardised noise for a centred model, and states for one written with noise."""

from jax import Array, lax

from numpyro_smc.model.distributions.placement import placed, standardised
from numpyro_smc.model.dynamics import Dynamics, Sites, State, total
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.graph import Scope
from numpyro_smc.model.tracing.program import labels


def _placed(model: StateSpace, names: tuple[str, ...]) -> list[str]:
    program = model.program
    return [name for name in names if program[name].kind == "latent" and ("placement", name) in program.graph]


def has_other_form(model: StateSpace) -> bool:
    """Whether the step has another form that depends on the parameters, which are free in `model`."""
    fixed = model.outline
    placements = labels("placement", _placed(model, model.states))
    links = labels("value", fixed.structure.centring.states) or placements
    return not model.program.history(links).isdisjoint(labels("value", model.free_parameters))


def _restored(scope: Scope, names: list[str], held: Sites) -> tuple[Sites, Array]:
    """One stage's sites, of which `names` are held as noise, and the log of the Jacobian."""
    values = {name: value for name, value in held.items() if name not in names}
    logs = []
    # In the model's order, because a site's placement may read the sites before it.
    for name in names:
        location, scale = scope.given("value", values).get("placement", [name])[name]
        values[name], log_slope = placed(held[name], location, scale)
        logs.append(log_slope)
    return {name: value.astype(held[name].dtype) for name, value in values.items()}, total(logs)


def hold(dynamics: Dynamics, path: Sites) -> Sites:
    """The other form of a path."""
    model = dynamics.model
    noise, states = dynamics.structure.centring
    if noise:
        others = {name: value for name, value in path.items() if name not in noise}
        return others | dynamics.replay(path, "value", states).sites
    placements = dynamics.replay(path, "placement", _placed(model, model.random_sites)).sites
    return path | {name: standardised(path[name], *placements[name]) for name in placements}


def release(dynamics: Dynamics, held: Sites) -> tuple[Sites, Array]:
    """The inverse of `hold`, and log |d path / d held|."""
    model = dynamics.model
    is_noise = bool(dynamics.structure.centring.noise)
    drawn = {name: held[name] for name in model.drawn}
    kept = (*model.states, *dynamics.structure.centring.states)
    first, log_first = _restored(dynamics.scope, [] if is_noise else _placed(model, model.drawn), drawn)

    def advance(state: State, timed_row: tuple[Array, Sites]) -> tuple[State, tuple[Sites, Array]]:
        time, row = timed_row
        if is_noise:
            values, log_slope = dynamics.with_noise(time, state, row)
            log_jacobian = -log_slope
        else:
            scope = dynamics.step(time, state, {})
            values, log_jacobian = _restored(scope, _placed(model, model.states), row)
        return dynamics.next_state(time, state, values), ({name: values[name] for name in kept}, log_jacobian)

    rows = {name: value for name, value in held.items() if name not in drawn}
    steps, log_steps = lax.scan(advance, dynamics.first_state(first), (dynamics.times, rows))[1]
    return first | steps, log_first + log_steps.sum()
