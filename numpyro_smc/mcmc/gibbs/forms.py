"""Turns a path into its other form and back, for interweaving.

A centred model samples its states, x_t = location + scale * u_t, and their other form is the standardised
noise u. A model that is written with noise samples u, and its other form is the states that it records.
"""

from jax import Array, lax

from numpyro_smc.model.distributions.placement import placed, standardised
from numpyro_smc.model.dynamics import Dynamics, Sites, State, total
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.graph import Scope
from numpyro_smc.model.tracing.program import labels


def has_other_form(model: StateSpace) -> bool:
    """Return whether the step has another form that depends on the parameters, which are free in `model`."""
    recorded_states = model.outline.structure.centring.states
    if recorded_states:
        links = labels("value", recorded_states)
    else:
        links = labels("placement", _with_location_and_scale(model, model.states))
    return not model.program.history(links).isdisjoint(labels("value", model.free_parameters))


def hold(dynamics: Dynamics, path: Sites) -> Sites:
    """Return the other form of a path. Sites that have none are passed on as they are."""
    model = dynamics.model
    noise, states = dynamics.structure.centring
    if noise:
        others = {name: value for name, value in path.items() if name not in noise}
        return others | dynamics.replay(path, "value", states).sites
    names = _with_location_and_scale(model, model.random_sites)
    placements = dynamics.replay(path, "placement", names).sites
    return path | {name: standardised(path[name], *placements[name]) for name in placements}


def release(dynamics: Dynamics, held: Sites) -> tuple[Sites, Array]:
    """Return the path whose other form is `held`, and log |d path / d held|. This inverts `hold`."""
    model = dynamics.model
    is_written_with_noise = bool(dynamics.structure.centring.noise)
    step_sites = (*model.states, *dynamics.structure.centring.states)
    initial = {name: held[name] for name in model.drawn}
    rows = {name: value for name, value in held.items() if name not in initial}
    standardised_initial = [] if is_written_with_noise else _with_location_and_scale(model, model.drawn)
    first, first_log_jacobian = _unstandardised(dynamics.scope, standardised_initial, initial)

    def advance(state: State, timed_row: tuple[Array, Sites]) -> tuple[State, tuple[Sites, Array]]:
        time, row = timed_row
        if is_written_with_noise:
            values, log_slope = dynamics.with_noise(time, state, row)
            log_jacobian = -log_slope
        else:
            names = _with_location_and_scale(model, model.states)
            values, log_jacobian = _unstandardised(dynamics.step(time, state, {}), names, row)
        kept = {name: values[name] for name in step_sites}
        return dynamics.next_state(time, state, values), (kept, log_jacobian)

    _, outputs = lax.scan(advance, dynamics.first_state(first), (dynamics.times, rows))
    steps, log_jacobians = outputs
    return first | steps, first_log_jacobian + log_jacobians.sum()


def _with_location_and_scale(model: StateSpace, names: tuple[str, ...]) -> list[str]:
    """Return those of the sites that are latent and belong to a location-scale family."""
    program = model.program
    return [name for name in names if program[name].kind == "latent" and ("placement", name) in program.graph]


def _unstandardised(scope: Scope, names: list[str], held: Sites) -> tuple[Sites, Array]:
    """Return one stage's sites, of which `names` are held as noise, and the log of the Jacobian."""
    values = {name: value for name, value in held.items() if name not in names}
    log_slopes = []
    # This is the model's order, because a site's location and scale may read the sites before it.
    for name in names:
        location, scale = scope.given("value", values).get("placement", [name])[name]
        values[name], log_slope = placed(held[name], location, scale)
        log_slopes.append(log_slope)
    return {name: value.astype(held[name].dtype) for name, value in values.items()}, total(log_slopes)
