"""The stored format, which lets classes move and change while every pickle still opens.

A pickle of any of our objects is the call `restore(tag, version, fields)`: a tag from the table below, the
version of the format, and the fields by name. An object says by `__getstate__` what it leaves out. To change
the fields of a stored class, raise `VERSION` and add a step to `migrations.py`. Tags never change, and
neither does the place of `restore`.

Pickles from before this format name classes by their paths. Importing the package puts a stand-in at each
path in `migrations.OLD_PATHS`, which hands the fields to `restore` too.
"""

import copyreg
import dataclasses
import functools
import importlib
import sys
from abc import ABC
from collections.abc import Callable
from types import ModuleType
from typing import Any

from numpyro.primitives import Messenger

from numpyro_smc.filters.origin import Origin
from numpyro_smc.migrations import MIGRATIONS, OLD_PATHS, OLD_TUPLES, SUCCESSORS, Fields
from numpyro_smc.model.resuming.ending import stored_ending
from numpyro_smc.model.state_space import StateSpace

VERSION = 3  # Version 1 is that of numpyro_smc 0.1.0, and 2 that of 0.2.0.

# For each module, its stored classes. A class is its own tag, unless `tag=Class` keeps an older tag.
_TAGS = {
    "choosing.auto_filter": "Auto AutoFilter",
    "choosing.explanation": "Explanation",
    "filters.discrete.discrete_filter": "DiscreteFilter Forward",
    "filters.discrete.layout": "Digits ValueLayout",
    "filters.discrete.marginals": "ValueTable",
    "filters.discrete.result": "DiscreteFilterResult DiscreteSmootherResult",
    "filters.discrete.run": "DiscreteEnd ForwardRun SmoothedValues",
    "filters.discrete.tables": "FirstValues",
    "filters.handler": "Filter",
    "filters.kalman.gaussian_filter": "GaussianFilter Kalman",
    "filters.kalman.passes": "Joints",
    "filters.kalman.result": "GaussianFilterResult GaussianSmootherResult",
    "filters.kalman.rts": "SmoothedGaussians",
    "filters.kalman.run": "GaussianEnd KalmanRun",
    "filters.kalman.step": "Belief",
    "filters.online.augmented": "Augmented AugmentedPF",
    "filters.online.density_assisted": "DensityAssisted DensityAssistedPF GaussianPF GaussianSampling",
    "filters.online.liu_west": "KernelShrinkage LiuWest",
    "filters.origin": "PickledOrigin",
    "filters.particle.algorithm": "ImportanceSampling",
    "filters.particle.auxiliary": "AuxiliaryPF AuxiliarySampling",
    "filters.particle.bounded": "Bounded BoundedPF BoundedResult BoundedRun",
    "filters.particle.conditional": "ConditionalPF ConditionalSampling",
    "filters.particle.mixtures": "MixtureRun RaoBlackwellizedResult",
    "filters.particle.rao_blackwellized": "RaoBlackwellized RaoBlackwellizedPF Switching",
    "filters.particle.result": "FilterResult",
    "filters.particle.run": "ParticleRun Standby",
    "filters.particle.sir": "SIR",
    "filters.result": "Result Smoothing",
    "filters.series": "BySeries",
    "filters.series_result": "SeriesResult SeriesRun SeriesSmootherResult SmoothedSeries",
    "filters.trials.trend": "Trend",
    "filters.twisted.handler": "Twisted TwistedPF TwistedResult TwistedRun",
    "filters.twisted.mending": "Mended",
    "filters.twisted.sampler": "TwistedParticle",
    "filters.twisted.stages": "Guess",
    "gaussian.joint": "Joint",
    "gaussian.kalman": "Factored Gaussian",
    "gaussian.rules": "Cubature Extended GaussHermite Symmetric Unscented",
    "learning.em": "EM",
    "learning.iterated_filtering": "IteratedFiltering",
    "learning.joint_map": "JointMAP",
    "learning.maximum_likelihood": "MaximumLikelihood",
    "learning.profile.result": "ProfileResult",
    "learning.result": "LearningResult",
    "learning.smoothed_map": "SmoothedMAP",
    "mcmc.adaptation": "Adaptation",
    "mcmc.gibbs.conditional_smc": "ConditionalSMC ConditionalSMCState SharedModel=_SharedModel",
    "mcmc.diagnostics": "Monitor",
    "mcmc.hamiltonian": "Hamiltonian Surrogate",
    "mcmc.independence": "IndependenceProposal",
    "mcmc.gibbs.interweaving": "Interweaving",
    "mcmc.kernel": "FixParams=_FixParams",
    "mcmc.loop.driver": "Driver",
    "mcmc.panel": "Panel",
    "mcmc.gibbs.particle_gibbs": "ParticleGibbs",
    "mcmc.gibbs.sweep": "ParticleGibbsState",
    "mcmc.pmmh": "PMMH",
    "mcmc.pmmh_moves": "PMMHState",
    "mcmc.renewal.chain": "Renewal",
    "mcmc.renewal.students": "Students",
    "mcmc.renewal.warping": "Warp Warped",
    "model.dynamics": "State",
    "model.hierarchy": "Pull",
    "model.missing.drawing": "draw_missing",
    "model.missing.skipping": "skip_missing",
    "model.ordering.form": "Placement SiteLayout",
    "model.readings": "Reading Readings",
    "model.resuming.ending": "Ending",
    "model.resuming.outline": "Outline OutlineStep",
    "model.series": "Places",
    "model.tracing.program": "Site SiteList Stack",
    "particles.feynman_kac": "End",
    "proposals.guided": "StateWithMemory",
    "proposals.laplace": "Laplace",
    "proposals.linearized": "Linearized Quadrature",
    "proposals.moment_matching": "MomentMatching",
    "proposals.split_gaussian": "SplitGaussian",
    "proposals.unscented": "UnscentedProposal=Unscented",
    "smc2.algorithm": "SMC2",
    "smc2.cloud": "ParameterParticles SavedCloud",
    "smc2.filters": "Chunk FilterStates",
    "smc2.result": "Checkpoint CloudHistory SMC2Result",
    "smoothing.result": "Densities SmoothedClouds SmootherResult",
    "tracking.forecasts": "TargetForecast",
    "tracking.inference.algorithm": "DataAssociation",
    "tracking.inference.matchings": "Gate",
    "tracking.inference.particles": "TargetCloud",
    "tracking.inference.rbmcda": "RBMCDA",
    "tracking.model.priors.association": "Past Roster",
    "tracking.model.priors.scans": "Scans",
    "tracking.model.priors.sightings": "Sightings",
    "tracking.model.specification": "TrackingFacts",
    "tracking.model.timeline": "Time",
    "tracking.model.variants": "ReportMixture SwitchingMotion",
    "tracking.motion": "RangeBearing",
    "tracking.results": "Carried TrackingPosterior TrackingResult",
    "tracking.tracks": "Tracks",
}


def _pairs(entries: str) -> list[tuple[str, str]]:
    """Split "A B=C" into the pairs (A, A) and (B, C)."""
    return [(entry.partition("=")[0], entry.rpartition("=")[2]) for entry in entries.split()]


CLASSES: dict[str, type] = {
    tag: getattr(importlib.import_module(f"numpyro_smc.{module}"), name)
    for module, entries in _TAGS.items()
    for tag, name in _pairs(entries)
}


def restore(tag: str, version: int, fields: Fields) -> Any:
    """Return the object that was stored with this tag and these fields, in this version of the format."""
    if version > VERSION:
        raise ValueError(
            f"This pickle has format {version}, and this numpyro_smc knows those up to {VERSION}. Upgrade "
            "numpyro_smc to open it."
        )
    fields = _migrated(tag, version, fields)
    if tag in SUCCESSORS:
        return SUCCESSORS[tag](fields)
    cls = CLASSES[tag]
    if issubclass(cls, tuple) or dataclasses.is_dataclass(cls):
        return cls(**fields)
    return _filled(object.__new__(cls), fields)


def _migrated(tag: str, version: int, fields: Fields) -> Fields:
    for earlier in range(version, VERSION):
        if tag in MIGRATIONS[earlier]:
            fields = MIGRATIONS[earlier][tag](dict(fields))
    return fields


def _filled(blank: Any, fields: Fields) -> Any:
    vars(blank).update(fields)
    if isinstance(blank, Messenger) and blank.fn is not None:
        functools.update_wrapper(blank, blank.fn, updated=[])  # as NumPyro does for every handler
    return blank


def _fields_of(stored: Any) -> Fields:
    if isinstance(stored, tuple):
        return dict(zip(type(stored)._fields, stored, strict=True))  # type: ignore[attr-defined]
    state = stored.__getstate__() or {}
    if dataclasses.is_dataclass(stored):
        # An object from an old pickle lacks the fields that have been added since, which have defaults.
        names = [field.name for field in dataclasses.fields(stored) if field.init and field.name in state]
        return {name: state[name] for name in names}
    return {name: value for name, value in state.items() if not name.startswith("__")}


_TAG_OF = {cls: tag for tag, cls in CLASSES.items()}


def _reduce(stored: Any) -> tuple[Callable[..., Any], tuple[Any, ...]]:
    if stored is None:
        return type(None), ()
    return restore, (_TAG_OF[type(stored)], VERSION, _fields_of(stored))


def _install_format() -> None:
    for cls in CLASSES.values():
        copyreg.pickle(cls, _reduce)
    # Traced code and functions cannot be pickled, so these two store what is left of them, if anything.
    copyreg.pickle(StateSpace, lambda model: _reduce(stored_ending(model)))
    copyreg.pickle(Origin, lambda origin: _reduce(origin.pickled()))


class _OldTuple(tuple[Any, ...]):
    """The base of the stand-ins for named tuples. Calling one gives today's object."""

    def __new__(cls, *items: Any) -> Any:
        fields = dict(zip(OLD_TUPLES[cls.__name__].split(), items, strict=False))
        return restore(cls.__name__, 1, _made(fields))


def _made(fields: Fields) -> Fields:
    """Call the stand-ins for tuples among the fields, which pickle's protocols 0 and 1 do not call."""

    def made(value: Any) -> Any:
        is_named = isinstance(value, tuple) and hasattr(value, "_fields")
        return type(value)(*map(made, value)) if is_named or isinstance(value, _OldTuple) else value

    return {name: made(value) for name, value in fields.items()}


def _stand_in(tag: str) -> type:
    """Return a class for an old pickle to make and fill, and whose instances become today's object."""

    if tag in OLD_TUPLES:
        return type(tag, (_OldTuple,), {})

    # Python lets an object change its class only if both or neither have `ABC` at the root of their bases.
    root: Any = CLASSES.get(tag, object)
    while root.__base__ not in (None, object):
        root = root.__base__
    base: Any = ABC if root is ABC else object

    class StandIn(base):
        def __setstate__(self: Any, fields: Fields) -> None:
            # The unpickler already holds this very object, so it has to turn into the new one.
            restored = restore(tag, 1, _made(fields))
            vars(self).update(vars(restored))
            self.__class__ = type(restored)

    return StandIn


def _migrating_setstate(tag: str) -> Callable[[Any, Fields], None]:
    """Return `__setstate__` for a class that is still where old pickles look for it."""

    def set_state(blank: Any, fields: Fields) -> None:
        _filled(blank, _migrated(tag, 1, _made(fields)))

    return set_state


def _install_old_paths() -> None:
    for path, entries in OLD_PATHS.items():
        module = sys.modules.setdefault(f"numpyro_smc.{path}", ModuleType(f"numpyro_smc.{path}"))
        for name, tag in _pairs(entries):
            cls = CLASSES.get(tag)
            has_changed = any(tag in steps for steps in MIGRATIONS.values())
            if cls is None or (has_changed and vars(module).get(name) is not cls):
                setattr(module, name, _stand_in(tag))
            elif has_changed:
                cls.__setstate__ = _migrating_setstate(tag)  # type: ignore[attr-defined]
            else:
                setattr(module, name, cls)


_install_format()
_install_old_paths()
