"""The continuous sites of one step, or of the initial state, as one unconstrained vector."""

from collections.abc import Collection, Iterable, Mapping

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from numpyro.distributions import biject_to
from numpyro.distributions.transforms import IdentityTransform, Transform

from numpyro_smc.errors import ModelError
from numpyro_smc.model.dynamics import Dynamics, Sites, total


class UnconstrainingTransform:
    """Maps the continuous sites among `names` to a vector and back. `time` is None before the scan.

    A support that moves with the state is not mapped: the density is zero outside it anyway. Nor are
    the sites in `unmapped`.
    """

    def __init__(
        self, dynamics: Dynamics, names: Iterable[str], time: Array | None, unmapped: Collection[str] = ()
    ) -> None:
        model = dynamics.model
        program = dynamics.program
        scope = dynamics.scope if time is None else dynamics.at(time)
        self.transforms: dict[str, Transform] = {}
        for name in continuous(dynamics, names):
            label = ("support", name)
            if name in unmapped or label not in program.graph or model.is_random(label):
                self.transforms[name] = IdentityTransform()
                continue
            try:
                self.transforms[name] = biject_to(scope.get("support", [name])[name])
            except NotImplementedError:
                raise ModelError(
                    f"Site {name!r} has a support that NumPyro cannot map to free coordinates. Use "
                    "smc.forward_backward, and modes without refine=True."
                ) from None
        types = {name: program.graph.type_of(("value", name)) for name in self.transforms}
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(self._free, types))
        _, self._unravel = ravel_pytree(zeros)

    def _free(self, point: Mapping[str, Array]) -> Sites:
        return {name: transform.inv(point[name]) for name, transform in self.transforms.items()}

    def position(self, point: Mapping[str, Array]) -> Array:
        """The unconstrained vector (d,) of sites that are given by name."""
        flat, _ = ravel_pytree(self._free(point))
        return flat

    def point(self, position: Array) -> tuple[Sites, Array]:
        """The sites at a position, and log |d sites / d position|."""
        free = self._unravel(position)
        point = {name: transform(free[name]) for name, transform in self.transforms.items()}
        slopes = (
            jnp.asarray(transform.log_abs_det_jacobian(free[name], point[name]))
            for name, transform in self.transforms.items()
        )
        return point, total(slopes)


def continuous(dynamics: Dynamics, names: Iterable[str]) -> list[str]:
    """Those of the sites that can move freely in continuous space. A site with gaps is held by its data."""
    program = dynamics.program
    return [
        name
        for name in names
        if not (program[name].is_discrete or program[name].kind == "imputed")
        and jnp.issubdtype(program.graph.type_of(("value", name)).dtype, jnp.floating)
    ]
