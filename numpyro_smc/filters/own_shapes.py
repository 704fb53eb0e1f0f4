"""From the sites of the steps to the model's own names and shapes, where it had to be put in time order."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_smc.model.analysis.affine import AFFINE, degrees
from numpyro_smc.model.dynamics import Dynamics, Sites, State
from numpyro_smc.model.ordering.form import SiteLayout
from numpyro_smc.model.resuming.ending import Ending, whole_model
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.program import labels


def layout_of(model: StateSpace | Ending | None) -> SiteLayout | None:
    """Return where the model's own sites lie among its steps, or None if it was written as one scan."""
    if isinstance(model, StateSpace):
        return None if model.program.form is None else model.program.form.layout
    return None if model is None else model.layout


def in_own_shapes(model: StateSpace | Ending | None, sites: Sites, further_axis: int | None = None) -> Sites:
    """Return the sites as the model names and shapes them. Leading axes, such as those of draws, stay.

    :param further_axis: where the arrays have one more axis than their site, as for levels of quantiles.
    """
    layout = layout_of(model)
    if layout is None:
        return sites
    if further_axis is None:
        return layout.own(sites)
    moved = [
        placement
        for placement in layout.placements
        if placement.row_name in sites and sites[placement.row_name].ndim > len(placement.rows_shape)
    ]
    leading = {one.row_name: jnp.moveaxis(sites[one.row_name], further_axis, 0) for one in moved}
    found = layout.own(sites | leading)
    for placement in moved:
        values = found[placement.name]
        found[placement.name] = jnp.moveaxis(values, 0, min(further_axis, values.ndim - 1))
    return found


def without_hidden(model: StateSpace | Ending | None, sites: Sites) -> Sites:
    """Return the sites of the steps without the states that the model does not record."""
    layout = layout_of(model)
    if layout is None:
        return sites
    return {name: value for name, value in sites.items() if name not in layout.hidden}


def shows_only_noise(model: StateSpace) -> bool:
    """Tell whether a state is made from noise, as by `cumsum`, and no site of the model records it."""
    layout = layout_of(model)
    names = model.scored_coordinates
    return layout is not None and not set(names).isdisjoint(layout.hidden) and not _affine_in(model, names)


def mode_sites(model: StateSpace) -> list[str]:
    """Return the sites over which the mode of a row is joint: its states if they show, or else its noise."""
    if shows_only_noise(model):
        return [name for name in model.states if name not in model.structure.unread_gaps]
    return model.scored_coordinates


def own_modes(model: StateSpace, modes: Sites) -> Sites:
    """Return modes under the model's own names.

    The mode of a state that the model does not record becomes that of the sites that are affine in it. If
    there are none, it becomes the noise that takes the model along these modes from their initial state.
    """
    layout = layout_of(model)
    if layout is None:
        return modes
    if set(modes).isdisjoint(layout.hidden):
        return layout.own(modes)
    whole_model(model, "A mode")
    visible = _noise_along(model, modes) if shows_only_noise(model) else _affine_sites(model, modes)
    return layout.own(modes | visible)


def _affine_in(model: StateSpace, names: list[str]) -> list[str]:
    """Return the other deterministic sites of the step that are affine in these, and read nothing random."""
    program = model.program
    known = labels("value", names)
    others = [name for name in program.names("step", "deterministic") if name not in names]
    random = {*labels("carry", model.structure.random_leaves), *labels("value", model.random_sites)}
    unknown = random - set(known)
    found = degrees(program.graph, labels("value", others), known, unknown)
    return [
        str(name)
        for (_, name), degree in found.items()
        if degree == AFFINE and unknown.isdisjoint(program.sources([("value", name)], known))
    ]


def _rows(model: StateSpace, sites: Sites) -> Sites:
    return {name: sites[name] for name in model.program.names("step") if name in sites}


@jax.jit
def _affine_sites(model: StateSpace, modes: Sites) -> Sites:
    dynamics = Dynamics(model)
    rows = _rows(model, modes)
    names = _affine_in(model, list(rows))

    def at(time: Array, row: Sites) -> Sites:
        return dynamics.at(time).given("value", row).get("value", names)

    return jax.vmap(at)(dynamics.times, rows)


@jax.jit
def _noise_along(model: StateSpace, modes: Sites) -> Sites:
    dynamics = Dynamics(model)

    def step(state: State, inputs: tuple[Array, Sites]) -> tuple[State, Sites]:
        time, point = inputs
        values, _ = dynamics.with_noise(time, state, point)
        return dynamics.state_from(time, point), {
            name: values[name] for name in model.structure.centring.noise
        }

    first = dynamics.first_state({name: modes[name] for name in model.drawn})
    return lax.scan(step, first, (dynamics.times, _rows(model, modes)))[1]
