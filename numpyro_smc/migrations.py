"""How the fields that earlier versions stored become today's. `storage.py` applies these steps.

Pickles of versions 1 and 2 do not say which they are, so both take every step. Each step of version 1
therefore leaves the fields of version 2 as they are.
"""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from numpyro_smc.choosing.auto_filter import AutoFilter
from numpyro_smc.filters.algorithm import Algorithm
from numpyro_smc.filters.discrete.discrete_filter import DiscreteFilter, Forward
from numpyro_smc.filters.discrete.run import ForwardRun, SmoothedValues
from numpyro_smc.filters.handler import Filter
from numpyro_smc.filters.kalman.gaussian_filter import GaussianFilter, Kalman
from numpyro_smc.filters.kalman.rts import SmoothedGaussians
from numpyro_smc.filters.kalman.run import KalmanRun
from numpyro_smc.filters.online.augmented import Augmented, AugmentedPF
from numpyro_smc.filters.online.density_assisted import (
    DensityAssisted,
    DensityAssistedPF,
    GaussianPF,
    GaussianSampling,
)
from numpyro_smc.filters.online.liu_west import KernelShrinkage, LiuWest
from numpyro_smc.filters.particle.algorithm import ImportanceSampling
from numpyro_smc.filters.particle.auxiliary import AuxiliaryPF, AuxiliarySampling
from numpyro_smc.filters.particle.conditional import ConditionalPF, ConditionalSampling
from numpyro_smc.filters.particle.mixtures import MixtureRun
from numpyro_smc.filters.particle.rao_blackwellized import RaoBlackwellized, RaoBlackwellizedPF
from numpyro_smc.filters.particle.run import ParticleRun
from numpyro_smc.filters.particle.sir import SIR
from numpyro_smc.filters.result import marginals_of
from numpyro_smc.filters.series import BySeries
from numpyro_smc.filters.series_result import SeriesRun, SmoothedSeries
from numpyro_smc.filters.twisted.handler import Twisted, TwistedPF, TwistedRun
from numpyro_smc.gaussian.matrices import cholesky
from numpyro_smc.model.readings import Readings
from numpyro_smc.proposals import Laplace
from numpyro_smc.smoothing.result import SmoothedClouds
from numpyro_smc.tracking.inference.algorithm import DataAssociation
from numpyro_smc.tracking.inference.rbmcda import RBMCDA

Fields = dict[str, Any]
Step = Callable[[Fields], Fields]

# Where versions 1 and 2 kept their stored classes, as `Class` or `Class=tag`. This table never changes.
OLD_PATHS = {
    # Only version 1 has these.
    "filters.augmented": "AugmentedPF _Separately=Machinery",
    "filters.auxiliary": "Auxiliary AuxiliaryPF",
    "filters.conditional": "ConditionalPF",
    "filters.density_assisted": "DensityAssistedPF GaussianPF GaussianRenewal=Machinery",
    "filters.gaussian_filter": "GaussianFilter",
    "filters.gaussian_result": "GaussianEnd GaussianFilterResult",
    "filters.kalman_passes": "Joints",
    "filters.kalman_step": "Belief",
    "filters.liu_west": "LiuWest Shrinkage",
    "filters.loop": "End Settings",
    "filters.marginalizing": "Marginalizing",
    "filters.rao_blackwellized": "RaoBlackwellizedPF RaoBlackwellizedResult",
    "filters.result": "FilterResult",
    "filters.sir": "SIR",
    "mcmc.gaussian_engine": "GaussianEngine=Machinery",
    "mcmc.leaps": "Leaps=IndependenceProposal",
    "mcmc.scan_engine": "ScanEngine=Machinery",
    "mcmc.tracking_engine": "TrackingEngine=Machinery",
    "model.drawing": "draw_missing",
    "model.graph": "SameObject=Machinery",
    "model.missing": "skip_missing",
    "model.walking": "with_walks=Machinery",
    "proposals.guide": "Remembering=StateWithMemory",
    "smoothing.rts": "GaussianSmootherResult",
    "tracking.association": "Roster",
    "tracking.particles": "Cloud=TargetCloud",
    "tracking.rbmcda": "RBMCDA",
    "tracking.running": "Plan",
    "tracking.scans": "Scans",
    "tracking.sightings": "Sightings",
    "tracking.timeline": "Time",
    # Version 2 has these, and shares some with version 1.
    "choosing.auto_filter": "AutoFilter",
    "choosing.candidates": "Choice",
    "choosing.explanation": "Explanation",
    "filters.discrete.discrete_filter": "DiscreteEngine=Machinery DiscreteFilter",
    "filters.discrete.layout": "Digits Layout=ValueLayout",
    "filters.discrete.marginals": "Cloud=ValueTable",
    "filters.discrete.result": "DiscreteEnd DiscreteFilterResult DiscreteSmootherResult",
    "filters.discrete.tables": "Start=FirstValues",
    "filters.kalman.gaussian_filter": "GaussianEngine=Machinery GaussianFilter",
    "filters.kalman.passes": "Joints",
    "filters.kalman.result": "GaussianEnd GaussianFilterResult",
    "filters.kalman.rts": "GaussianSmootherResult",
    "filters.kalman.step": "Belief",
    "filters.online.augmented": "AugmentedPF _Separately=Machinery",
    "filters.online.density_assisted": "DensityAssistedPF GaussianPF GaussianRejuvenation=Machinery",
    "filters.online.liu_west": "LiuWest Shrinkage",
    "filters.origin": "PickledOrigin",
    "filters.particle.auxiliary": "Auxiliary AuxiliaryPF",
    "filters.particle.conditional": "ConditionalPF",
    "filters.particle.engine": "ParticleEngine=Machinery",
    "filters.particle.marginalizing": "Marginalizing",
    "filters.particle.rao_blackwellized": "RaoBlackwellizedPF RaoBlackwellizedResult",
    "filters.particle.result": "FilterResult",
    "filters.particle.sir": "SIR",
    "filters.series": "SeriesEngine=Machinery SeriesFilter SeriesResult SeriesSmootherResult",
    "filters.twisted.handler": "TwistedEngine=Machinery TwistedPF TwistedResult",
    "filters.twisted.sampler": "Twisting _Twisted=TwistedParticle",
    "filters.twisted.stages": "Guess",
    "gaussian.joint": "Joint",
    "gaussian.kalman": "Factored Gaussian",
    "gaussian.rules": "Cubature Extended GaussHermite Symmetric Unscented",
    "learning.em": "EM",
    "learning.iterated_filtering": "IteratedFiltering",
    "learning.joint_map": "JointMAP",
    "learning.maximum_likelihood": "MaximumLikelihood",
    "learning.result": "LearningResult",
    "learning.smoothed_map": "SmoothedMAP",
    "mcmc.adaptation": "Adaptation",
    "mcmc.conditional_smc": "ConditionalSMC ConditionalSMCState _SharedModel=SharedModel",
    "mcmc.diagnostics": "Monitor",
    "mcmc.hamiltonian": "Hamiltonian Surrogate",
    "mcmc.independence": "IndependenceProposal",
    "mcmc.interweaving": "Interweaving Weave=Interweaving",
    "mcmc.kernel": "_FixParams=FixParams",
    "mcmc.particle_gibbs": "ParticleGibbs ParticleGibbsState",
    "mcmc.pmmh": "PMMH PMMHState",
    "model.dynamics": "State",
    "model.missing.drawing": "draw_missing",
    "model.missing.skipping": "skip_missing",
    "model.ordering.form": "Layout=SiteLayout Placement",
    "model.resuming.ending": "Ending",
    "model.resuming.outline": "Outline Step=OutlineStep",
    "model.series": "Places",
    "model.tracing.program": "Site SiteList",
    "particles.feynman_kac": "End",
    "particles.loop": "Settings",
    "proposals.guided": "Remembering=StateWithMemory",
    "proposals.laplace": "Laplace",
    "proposals.linearized": "Linearized Quadrature",
    "proposals.moment_matching": "MomentMatching",
    "proposals.split_gaussian": "SplitGaussian",
    "proposals.unscented": "Unscented=UnscentedProposal",
    "smc2.algorithm": "SMC2",
    "smc2.cloud": "Particles=ParameterParticles Saved=SavedCloud",
    "smc2.filters": "Chunk States=FilterStates",
    "smc2.result": "Course=CloudHistory SMC2Result Stream=Checkpoint",
    "smoothing.result": "Densities SmootherResult",
    "tracking.forecasts": "TargetForecast",
    "tracking.inference.engine": "TrackingEngine=Machinery",
    "tracking.inference.matchings": "Gate",
    "tracking.inference.particles": "Cloud=TargetCloud",
    "tracking.inference.rbmcda": "RBMCDA _ResumingEngine=Machinery",
    "tracking.inference.running": "Plan",
    "tracking.model.association": "Past Roster",
    "tracking.model.scans": "Scans",
    "tracking.model.sightings": "Sightings",
    "tracking.model.specification": "Facts=TrackingFacts",
    "tracking.model.timeline": "Time",
    "tracking.results": "Carried TrackingPosterior TrackingResult",
    "tracking.tracks": "Tracks",
}
# Those versions stored a named tuple by position. A tuple that has changed needs its old fields listed here.
OLD_TUPLES = {
    "Checkpoint": "chunks ending cloud filter chosen",
    "Plan": "settings rule slots",
    "Roster": "label last_seen existence age count row mark due",
    "Settings": "num_particles resampling ess_threshold ancestor_sampling sampler proposal mesh",
}


@dataclass
class _Retired:
    """An object whose class is gone. The step of whatever held it reads its fields, and drops it."""

    fields: Fields
    filter_name: str | None = None  # If it held a filter's own options, the name of that filter.


def _renamed(**new_names: str) -> Step:
    return lambda fields: {new_names.get(name, name): value for name, value in fields.items()}


# From version 1 to 2.


def _factored_joint(fields: Fields) -> Fields:
    """The sources of a `Joint` had a covariance, which is now part of its slope."""
    if "sources" in fields:
        cov = fields.pop("sources")
        flat = cov.reshape(math.prod(cov.shape[:-3]), *cov.shape[-3:])
        root = jax.vmap(lambda one: cholesky(one, semidefinite=True))(flat).reshape(cov.shape)
        fields["slope"] = jnp.einsum("...ikb,...kjb->...ijb", fields["slope"], root, precision="highest")
    return fields


def _counted_roster(fields: Fields) -> Fields:
    """A roster did not know its targets' measurements, which only `resume` would read."""
    return {"count": None, "row": None} | fields


def _one_proposal(fields: Fields) -> Fields:
    """A handler kept an automatic proposal apart from a user's function."""
    if guide := fields.pop("guide", None):
        fields["proposal"] = guide
    return fields


# From version 2 to 3: handlers and kernels.

# Any other attribute that is no option may be that of a user's subclass, and stays.
_RETIRED_ATTRIBUTES = {
    *("_choice", "_engine", "_is_forward", "_is_steered", "_num_particles"),
    *("_known_complete", "_never_missing", "_sample_fn", "_step_nuts"),
    *("_chooses_resampling", "_earlier_values", "_rewritten", "_unused_params"),
}


def _handler(kind: type[Filter], **defaults: Any) -> Step:
    """A handler kept its options as attributes, which its constructor now gathers into an algorithm."""

    def step(fields: Fields) -> Fields:
        if "algorithm" in fields:  # A user's subclass, which today's version stored.
            return fields
        if fields.get("_chooses_resampling"):
            fields |= {"resampling": None, "ess_threshold": None}
        names = inspect.signature(kind).parameters
        options: Any = defaults | {name: value for name, value in fields.items() if name in names}
        made = kind(**options)
        known = {*names, *made.algorithm.options(), *_RETIRED_ATTRIBUTES}
        return {name: value for name, value in fields.items() if name not in known} | made.__getstate__()

    return step


def _series_handler(fields: Fields) -> Filter:
    inner = fields["inner"]
    model = {name: fields[name] for name in ("fn", "params", "initial_state")}
    return inner.replace(algorithm=BySeries(inner=inner.algorithm), **model)


def _kernel(fields: Fields) -> Fields:
    """A kernel kept what `init` had worked out, which it now works out again."""
    kept = {name: value for name, value in fields.items() if name not in _RETIRED_ATTRIBUTES}
    return {"_readings": Readings()} | kept


def _chosen(fields: Fields) -> Algorithm:
    """A chain's state named the filter that had been chosen."""
    size = fields["num_particles"]
    makers: dict[str, Callable[[], Algorithm]] = {
        "GaussianFilter": Kalman,
        "DiscreteFilter": Forward,
        "TwistedPF": lambda: Twisted(num_particles=size),
        "RaoBlackwellizedPF": lambda: RaoBlackwellized(num_particles=size, marginalize=fields["marginalize"]),
        "SIR": lambda: ImportanceSampling(
            num_particles=size, proposal=Laplace() if fields["has_proposal"] else None
        ),
        "RBMCDA": lambda: DataAssociation(num_particles=size, chooses_resampling=True),
    }
    algorithm = makers[fields["name"]]()
    return BySeries(inner=algorithm) if fields["by_series"] else algorithm


# From version 2 to 3: results. Each held its marginals itself, in fields that may begin with an underscore.


def _plain(fields: Fields) -> Fields:
    return {name.removeprefix("_"): value for name, value in fields.items()}


def _particle_algorithm(name: str, settings: Fields, store_history: bool) -> Algorithm:
    """Join a filter's name, the loop's settings and the options of their `sampler` into one algorithm."""
    sampler = settings.pop("sampler")
    own = {}
    if isinstance(sampler, _Retired):
        own = sampler.fields
        name = sampler.filter_name or name  # The stored name may be that of a user's subclass.
    options: Fields = settings | {"store_history": store_history}
    if name == "AuxiliaryPF":
        look_ahead: Any = "adapted" if own["is_adapted"] else None
        return AuxiliarySampling(**options, look_ahead=look_ahead, defensive=own["defensive"])
    if name == "RaoBlackwellizedPF":
        return RaoBlackwellized(**options, marginalize=own["sites"])
    if name == "AugmentedPF":
        return Augmented(**options, resample_separately=sampler is not None)
    kinds: dict[str, Any] = {
        "ConditionalPF": ConditionalSampling,
        "DensityAssistedPF": DensityAssisted,
        "GaussianPF": GaussianSampling,
        "LiuWest": KernelShrinkage,
        "TwistedPF": Twisted,
    }
    return kinds[name](**options, **own) if name in kinds else ImportanceSampling(**options)


def _particle_result(kind: type[ParticleRun]) -> Step:
    def step(fields: Fields) -> Fields:
        run = _plain(fields)
        origin = run.pop("function")
        run["algorithm"] = _particle_algorithm(
            run["algorithm"], dict(run.pop("settings")), run["moments"] is None
        )
        return {"_marginals": kind(**run), "_origin": origin}

    return step


def _twisted_result(fields: Fields) -> Fields:
    run = vars(marginals_of(fields["_run"])) | {"model": fields["_model"]}
    return {"_marginals": TwistedRun(**run), "_origin": fields["_function"]}


def _gaussian_result(fields: Fields) -> Fields:
    run = _renamed(is_resumed="has_earlier_rows")(_plain(fields))
    origin = run.pop("function")
    algorithm = Kalman(rule=run.pop("rule"))
    return {"_marginals": KalmanRun(**run, algorithm=algorithm), "_origin": origin}


def _discrete_result(fields: Fields) -> Fields:
    run = _plain(fields)
    origin = run.pop("function")
    return {"_marginals": ForwardRun(**run, algorithm=Forward(layout=run["end"].layout)), "_origin": origin}


def _series_result(fields: Fields) -> Fields:
    run = _plain(fields)
    origin = run.pop("function")
    stacked = marginals_of(run.pop("stacked"))
    algorithm = BySeries(inner=stacked.algorithm, count=stacked.log_likelihood.shape[-1])
    return {"_marginals": SeriesRun(**run, stacked=stacked, algorithm=algorithm), "_origin": origin}


def _smoothing(make: Callable[..., Any]) -> Step:
    def step(fields: Fields) -> Fields:
        return {"_marginals": make(**_plain(fields) | {"filtered": None}), "filtered": fields["filtered"]}

    return step


def _smoothed_clouds(algorithm: str, **fields: Any) -> SmoothedClouds:
    return SmoothedClouds(**fields, smoother=algorithm, has_new_particles=algorithm == "two_filter")


def _smoothed_series(stacked: Any, filtered: Any) -> SmoothedSeries:
    return SmoothedSeries(vars(stacked)["_marginals"], filtered)


def _checkpoint(fields: Fields) -> Fields:
    described = fields.pop("filter")
    return fields | {
        "filter_name": described["filter"],
        "filter_particles": described.get("filter_particles"),
    }


def _tracker(fields: Fields) -> DataAssociation:
    loop = {name: fields["settings"][name] for name in ("num_particles", "resampling", "ess_threshold")}
    return DataAssociation(**loop, rule=fields["rule"], slots=fields["slots"])


_PARTICLE_HANDLERS = (
    SIR,
    AugmentedPF,
    AuxiliaryPF,
    ConditionalPF,
    DensityAssistedPF,
    GaussianPF,
    LiuWest,
    RaoBlackwellizedPF,
)
_HANDLERS = (*_PARTICLE_HANDLERS, AutoFilter, DiscreteFilter, GaussianFilter, RBMCDA)

# For each version, by tag: the step that takes its fields to those of the next version.
MIGRATIONS: dict[int, dict[str, Step]] = {
    1: {
        "Joint": _factored_joint,
        "Roster": _counted_roster,
        **{kind.__name__: _one_proposal for kind in _PARTICLE_HANDLERS},
    },
    2: {
        **{kind.__name__: _handler(kind) for kind in _HANDLERS},
        "TwistedPF": _handler(TwistedPF, num_fits=1),
        **dict.fromkeys(("ConditionalSMC", "PMMH", "ParticleGibbs"), _kernel),
        "FilterResult": _particle_result(ParticleRun),
        "RaoBlackwellizedResult": _particle_result(MixtureRun),
        "TwistedResult": _twisted_result,
        "GaussianFilterResult": _gaussian_result,
        "DiscreteFilterResult": _discrete_result,
        "SeriesResult": _series_result,
        "SmootherResult": _smoothing(_smoothed_clouds),
        "GaussianSmootherResult": _smoothing(SmoothedGaussians),
        "DiscreteSmootherResult": _smoothing(SmoothedValues),
        "SeriesSmootherResult": _smoothing(_smoothed_series),
        "LearningResult": _renamed(_function="_origin"),
        "SMC2Result": _renamed(_function="_origin", stream="_checkpoint", _course="_history"),
        "Checkpoint": _checkpoint,
        "TrackingResult": _renamed(_plan="_algorithm"),
        "TrackingPosterior": _renamed(_plan="_algorithm"),
        # Labels are unique within a draw, and below the id of any track that begins later.
        "Roster": lambda fields: fields | {"id": fields["label"]},
        "Tracks": lambda fields: fields | {"id": fields["target"]},
    },
}
# For each tag whose class is gone: what takes the place of its objects.
SUCCESSORS: dict[str, Callable[[Fields], Any]] = {
    "Choice": _chosen,
    "Plan": _tracker,
    "SeriesFilter": _series_handler,
    "Settings": dict,
    "Machinery": lambda _: _Retired({}),
    "Auxiliary": lambda fields: _Retired(fields, "AuxiliaryPF"),
    "Marginalizing": lambda fields: _Retired(fields, "RaoBlackwellizedPF"),
    "Shrinkage": lambda fields: _Retired(fields, "LiuWest"),
    "Twisting": lambda fields: _Retired(fields, "TwistedPF"),
}
