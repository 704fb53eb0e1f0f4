"""The parameters of which each independent series has its own, such as those in a plate of sites.

Given the shared parameters, the posterior is then a product over series, each with its own prior and its own
likelihood. A parameter is of this kind if the series stay apart when it is drawn along with the states.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_smc.model.hierarchy import Hierarchy, Pull, parents_of
from numpyro_smc.model.parameters import ParameterSpace
from numpyro_smc.model.series import Places, num_series, one_series, places_of, random_sites_of
from numpyro_smc.model.state_space import StateSpace
from numpyro_smc.model.tracing.program import labels, named


def own_parameters(model: StateSpace) -> tuple[str, ...]:
    """Return the free parameters of which each series has its own."""
    program = model.program
    fixed = model.outline
    if num_series(fixed) == 1:
        return ()
    places = places_of(fixed)
    # The density of data that reads no state is shared out evenly, and so tells nothing of one series.
    stateless = [name for name in program.names(None, "observed") if name not in random_sites_of(fixed)]
    shared = named("value", program.history(labels("log_weight", stateless)))
    unconstrained = jax.eval_shape(lambda model: ParameterSpace(model).origin, model)
    own: list[str] = []
    # The prior of a shared parameter must read no series' own, so the later ones are settled first.
    for name in reversed(model.free_parameters):
        others = [other for other in model.free_parameters if other != name and other not in own]
        found = None if name in shared else places_of(model.given(dict.fromkeys(others)))
        keeps_rank = unconstrained[name].ndim == model.type_of(name).ndim
        if (
            found
            and keeps_rank
            and found.sizes == places.sizes
            and _axes(places, fixed) == _axes(found, fixed)
        ):
            own.append(name)
        else:
            shared |= named("value", program.sources([("log_prob", name), ("support", name)]))
    return tuple(reversed(own))


def _axes(places: Places, model: StateSpace) -> list[object]:
    """Return where the series lie in the model's states, which fixes how they are numbered."""
    return [axes for name, axes in places.axes if name in model.random_sites]


class SeriesParameters:
    """Where each series' own parameters lie in a position. Make one inside the traced function that uses it.

    :param own: the names that `own_parameters` gives.
    :ivar indices: (series, k), the coordinates of each series.
    :ivar shared: (s,), the other coordinates.
    :ivar members: maps the own parameters that have a hierarchical prior to their noise.
    :ivar above: (h,), the coordinates of the shared parameters that such priors read.
    """

    def __init__(self, model: StateSpace, own: tuple[str, ...]) -> None:
        self.model = model
        self.own = own
        self.space = ParameterSpace(model)
        self.shared = np.flatnonzero(self.space.by_coordinate(dict.fromkeys(own, 1)) == 0)
        numbers = self.space.by_name(jnp.arange(self.space.size, dtype=float))
        drawn = model.given(dict.fromkeys(name for name in model.free_parameters if name not in own))
        parts = places_of(drawn).split({name: numbers[name] for name in own})
        # A position has its parameters in the order of their names.
        self.indices = jnp.hstack([parts[name].reshape(len(parts[name]), -1) for name in sorted(own)]).astype(
            int
        )

        parents = {name: read - {*own} for name, read in parents_of(model).items() if name in own}
        self.members = Hierarchy(
            model, {name: Pull(jnp.zeros(()), jnp.zeros(())) for name in parents if parents[name]}
        )
        above = {parent for read in parents.values() for parent in read}
        self.above = np.flatnonzero(self.space.by_coordinate(dict.fromkeys(above, 1)))

    def log_priors(self, position: Array) -> Array:
        """Return what each series' own parameters add to the log-prior of a position: (series,)."""
        values = self.space.values(position)
        given = self.model.given({name: value for name, value in values.items() if name not in self.own})

        def log_prior(index: Array, own: Array) -> Array:
            return ParameterSpace(one_series(given, index)).log_density(own, self.own)

        return jax.vmap(log_prior)(jnp.arange(len(self.indices)), position[self.indices])
