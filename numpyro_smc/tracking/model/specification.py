"""The arguments of `multi_target`: checked, and written into the graph."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_smc.errors import ModelError, is_concrete, warn_if
from numpyro_smc.gaussian import matrices as mx
from numpyro_smc.gaussian.kalman import Gaussian
from numpyro_smc.gaussian.rules import Rule
from numpyro_smc.model.tracing.data import as_array
from numpyro_smc.model.tracing.derivatives import with_forward_rules
from numpyro_smc.model.tracing.graph import Mark
from numpyro_smc.particles.trees import take, where
from numpyro_smc.tracking.model.priors.association import Past, Prior
from numpyro_smc.tracking.model.priors.scans import DETECTIONS, Scans, ScansPrior, reads_state
from numpyro_smc.tracking.model.priors.sightings import Sightings, SightingsPrior, survival_of
from numpyro_smc.tracking.model.priors.view import NOMINAL_DETECTION
from numpyro_smc.tracking.model.reports.births import FromMeasurement, gaussian_of
from numpyro_smc.tracking.model.reports.rows import (
    Entry,
    MeasuredRows,
    attributes_of,
    check_values,
    covariates_of,
    whole_numbers,
)
from numpyro_smc.tracking.model.reports.sensors import (
    Detections,
    Sensors,
    Transitions,
    as_list,
    checked,
    one_of,
    with_row,
)
from numpyro_smc.tracking.model.steps import Births, Functions
from numpyro_smc.tracking.model.timeline import MOST_BLUR, Timeline, date_type_of, timeline_of
from numpyro_smc.tracking.model.tracking_model import TrackingModel
from numpyro_smc.tracking.model.variants import SwitchingMotion, variation_of

# The least `TrackingFacts.breadth`. It is a power of two, so that data of similar size shares compiled code.
_LEAST_BREADTH = 32
# Under `Sightings` it is guessed from the number of rows, up to a limit that keeps a sweep cheap.
_ROWS_PER_TARGET = 6
_MOST_GUESSED = 128


class TrackingFacts(NamedTuple):
    """What a program records about its `multi_target`, beside the graph."""

    num_rows: int  # M
    breadth: int  # a guess at how many targets are alive at once; only speed and mixing depend on it
    is_scans: bool  # whether the prior is `Scans`, and not `Sightings`
    has_lifetime: bool  # whether targets die under `Sightings`
    angles: tuple[int, ...]  # the elements of a measurement that are angles for any sensor
    date_type: Any = None  # the pandas dtype of the times, or None if they are numbers
    num_sensors: int = 0  # the length of the arguments that go by sensor, or 1; 0 without `sensor=`
    has_marks: bool = False  # whether `identities` were given
    num_modes: int = 0  # of `switching`, or 0 without
    num_components: int = 0  # the most of any `mixture`, or 0 without
    transition_reads_rows: bool = False  # whether it takes the later row's covariates
    has_view: bool = False  # whether detection depends on the state

    @property
    def variant_sites(self) -> list[str]:
        """The endings of the names of the sites that hold the variants."""
        counts = {"mode": self.num_modes, "component": self.num_components}
        return [ending for ending, count in counts.items() if count]

    def parts_of(self, variants: Any, labels: Any) -> dict[str, Any]:
        """Split variants into the values of `variant_sites`, with -1 for the rows of no target."""
        if not self.variant_sites:
            return {}
        parts = dict(zip(("mode", "component"), divmod(variants, max(self.num_components, 1)), strict=True))
        return {ending: jnp.where(labels > 0, parts[ending], -1) for ending in self.variant_sites}

    def variants_of(self, parts: Mapping[str, Any]) -> Any:
        """Join the values of `variant_sites` into variants, or return None if there are none."""
        if not self.variant_sites:
            return None
        modes, components = (parts[one].clip(0) if one in parts else 0 for one in ("mode", "component"))
        return modes * max(self.num_components, 1) + components

    def without_sizes(self) -> "TrackingFacts":
        """What stays the same from one chunk of data to the next."""
        return self._replace(num_rows=0, breadth=0, date_type=None)


def prior_of(
    facts: TrackingFacts,
    timeline: Timeline,
    numbers: Sequence[Any],
    survival: Callable[[Array], Array] | None,
    past: Past | None = None,
) -> Prior:
    """The prior, from the `numbers` in the fields of the user's `Scans` or `Sightings`."""
    if facts.is_scans:
        return ScansPrior(timeline, numbers, past)
    birth_prob, clutter_prob = numbers
    return SightingsPrior(timeline, birth_prob, clutter_prob, survival)


class Specification:
    """The checked arguments of one call of `multi_target`, apart from its measurements.

    Its arrays are in time order.

    :ivar size: p, the length of a measurement; `state_size` is d.
    :ivar numbers: the numeric fields of the `association`, as arrays or None.
    :ivar faults: flags for what would have been refused, had its values not been traced.
    """

    def __init__(
        self,
        times: Any,
        birth: Any,
        transition: Any,
        observation: Any,
        association: Sightings | Scans,
        clutter: Any,
        angles: Sequence[Any],
        covariates: Any = None,
        sensor: Any = None,
        identities: Any = None,
        attributes: Any = None,
    ) -> None:
        if not isinstance(association, Sightings | Scans):
            raise ModelError("association must be smc.tracking.Sightings(...) or smc.tracking.Scans(...).")
        self.sensor = None if sensor is None else whole_numbers("sensor", sensor, len(times))
        self.timeline, num_rows, widest = timeline_of(times, self.sensor)
        timeline = self.timeline
        known = jax.tree.map(timeline.sorted, covariates_of(covariates, num_rows))
        self.entries = Entry(timeline.sensor, jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), known))
        self.attributes = [timeline.sorted(part) for part in attributes_of(attributes, num_rows)]
        self.identities = None if identities is None else whole_numbers("identities", identities, num_rows)
        self.marks = None if identities is None else timeline.sorted(jnp.asarray(self.identities))

        self.birth = birth if isinstance(birth, FromMeasurement) else gaussian_of(birth)
        state = jnp.zeros(self._read_birth())
        entry = take(self.entries, 0)
        self.transition = Transitions(transition, state, entry)
        self.sensors = Sensors(observation, angles, state, entry)
        self.variation = variation_of(transition, as_list(observation))
        self.size = self.sensors.size
        self.state_size = len(state)

        lifetime = getattr(association, "lifetime", None)
        self.survival = None if lifetime is None else survival_of(lifetime)
        fields = [field.name for field in dataclasses.fields(association) if field.name != "lifetime"]
        given = {field: getattr(association, field) for field in fields}
        by_sensor = {"observation": observation, "clutter": clutter}
        self.detection = None
        if isinstance(association, Scans) and any(reads_state(given[name]) for name in DETECTIONS):
            self.detection = Detections(association, state, entry)
            by_sensor |= {name: _listed(given[name]) for name in DETECTIONS}
            given |= {"detection_prob": NOMINAL_DETECTION, "redetection_prob": None}
        given = {field: as_array(value) for field, value in given.items()}
        self.numbers = [None if value is None else jnp.asarray(value, float) for value in given.values()]
        amount = given.get("clutter_rate", given.get("clutter_prob"))
        is_clean = clutter is None and is_concrete(amount) and not np.any(amount)
        if isinstance(birth, FromMeasurement):
            by_sensor |= vars(birth)
        lengths = {name: len(value) for name, value in by_sensor.items() if isinstance(value, list | tuple)}
        lengths |= {name: np.shape(x)[0] for name, x in given.items() if np.ndim(x)}
        if len(self.sensors.angles) > 1:
            lengths["angles"] = len(self.sensors.angles)
        num_sensors = _count_sensors(lengths, self.sensor)
        self.faults = []
        if not is_concrete(times) and jnp.issubdtype(jnp.asarray(times).dtype, jnp.floating):
            self.faults.append(timeline.blur() > MOST_BLUR)
        if lengths and not is_concrete(self.sensor):
            self.faults.append(((timeline.sensor < 0) | (timeline.sensor >= num_sensors)).any())
        self.clutter = None if is_clean else self.sensors.laws("clutter", clutter)
        if isinstance(birth, FromMeasurement):
            self.first_laws = self.sensors.laws("the density of from_measurement", birth.density)

        is_scans = isinstance(association, Scans)
        guess = widest if is_scans else max(widest, min(num_rows // _ROWS_PER_TARGET, _MOST_GUESSED))
        self.facts = TrackingFacts(
            num_rows=num_rows,
            breadth=1 << (max(guess, _LEAST_BREADTH) - 1).bit_length(),
            is_scans=is_scans,
            has_lifetime=lifetime is not None,
            angles=tuple(sorted({axis for axes in self.sensors.angles for axis in axes})),
            date_type=date_type_of(times),
            num_sensors=num_sensors,
            has_marks=identities is not None,
            num_modes=len(self.transition.functions) if isinstance(transition, SwitchingMotion) else 0,
            num_components=max(len(getattr(one, "observations", ())) for one in as_list(observation)),
            transition_reads_rows=self.transition.read_rows,
            has_view=self.detection is not None,
        )

    @property
    def prior(self) -> Prior:
        return prior_of(self.facts, self.timeline, self.numbers, self.survival)

    def _read_birth(self) -> int:
        """Check the functions of `from_measurement`, if any, and return the size of the state."""
        if isinstance(self.birth, Gaussian):
            return len(self.birth.mean)
        name = "from_measurement's fn"
        functions = as_list(self.birth.fn)
        laws = as_list(self.birth.density)
        self.locators = []
        sizes = set()
        for number, function in enumerate(functions):
            own = [laws[number]] if len(laws) == len(functions) else laws
            width = max(int(np.prod(law.shape())) if hasattr(law, "log_prob") else 0 for law in own)
            if not width:
                raise ModelError("from_measurement takes a function, and then a NumPyro distribution.")
            located = with_row(name, function, self.entries.covariates is not None)
            located, size = checked(name, located, jnp.zeros(width), take(self.entries, 0))
            self.locators.append((located, width))
            sizes.add(size)
        if len(sizes) != 1:
            raise ModelError(f"{name} must give states of one size for all sensors, not {sorted(sizes)}.")
        return sizes.pop()

    def located(self, value: Array, entry: Entry) -> tuple[Array, Array]:
        """Under `from_measurement`, the state's mean and covariance given a first measurement (p,)."""
        return one_of(entry.sensor, [locate(value[:width], entry) for locate, width in self.locators])

    def rows_of(self, obs: Any) -> Any:
        """Check the user's `obs`, and return it as an array (M, p)."""
        rows = as_array(obs)
        num_rows = self.facts.num_rows
        wanted = (num_rows, self.size)
        may_be_flat = self.size == 1 or not num_rows
        if np.shape(rows) != wanted and not (may_be_flat and np.shape(rows) == (num_rows,)):
            raise ModelError(
                f"obs has shape {np.shape(rows)}, but there are {num_rows} times and the observation has "
                f"{self.size} elements. Give it shape {wanted}."
            )
        xp = np if is_concrete(rows) else jnp
        rows = xp.asarray(rows, float).reshape(wanted)
        if is_concrete(rows):
            check_values(rows)
            if is_concrete(self.sensor) and len(self.sensors.sizes) > 1:
                self.sensors.check_rows(rows, np.asarray(self.sensor))
        return rows

    def _arrays(self, values: Array, known: Any) -> tuple[MeasuredRows, Births]:
        """What the rows and the births are worth, for data `values` (M, p) in the caller's order.

        `known` is the same data from before any tracing, whose gaps can be checked if it is concrete.
        """
        timeline = self.timeline
        sensors = self.sensors
        given = timeline.sorted(values, jnp.nan)
        is_measured = ~jnp.isnan(given) & sensors.columns(timeline.sensor).T
        is_present = is_measured.any(1)
        values = jnp.where(is_measured, given, 0.0)
        gaps = np.isnan(known) if is_concrete(known) else None
        is_whole = gaps is not None and (gaps == gaps[:, :1]).all() and min(sensors.sizes) == self.size

        def log_density(name: str, laws: list[Any]) -> Array:
            if gaps is not None and is_concrete(self.sensor):
                sensors.check_marginals(name, laws, ~gaps, self.sensor)
            return sensors.log_density(name, laws, values, is_measured, timeline.sensor)

        if_target, if_clutter = (jnp.where(is_present, part, 0.0) for part in self.attributes)
        log_clutter = -jnp.inf if self.clutter is None else log_density("clutter", self.clutter)
        log_clutter = if_clutter + log_clutter
        marks = None if self.marks is None else jnp.where(is_present, self.marks, 0)
        rows = MeasuredRows(
            values=values.T,
            is_measured=None if is_whole else is_measured.T,
            is_angle=sensors.is_angle(timeline.sensor),
            is_present=is_present,
            entries=self.entries,
            log_clutter=log_clutter if marks is None else jnp.where(marks > 0, -jnp.inf, log_clutter),
            log_attributes=if_target,
            marks=marks,
        )
        if isinstance(self.birth, Gaussian):
            return rows, Births(self.birth, None)
        states = Gaussian(*jax.vmap(self.located, -1, -1)(given.T, self.entries))
        can_start = is_present & jnp.isfinite(states.mean).all(0) & jnp.isfinite(states.cov).all((0, 1))
        states = where(can_start, states, Gaussian(jnp.ones(()), mx.identity(self.state_size)))
        log_first = jnp.where(can_start, log_density("from_measurement's density", self.first_laws), -jnp.inf)
        return rows, Births(take(states, can_start.argmax()[None]), (states, log_first))

    def tracking_model(self, values: Any, rule: str | Rule = "extended") -> TrackingModel:
        """The tracking model for data (M, p) in the caller's order."""
        arrays = self._arrays(jnp.asarray(values, float), values)
        functions = Functions(
            self.transition, self.sensors.observation, self.detection, self.transition.read_rows
        )
        return TrackingModel(self.timeline, *arrays, functions, self.prior, self.variation, rule)

    def record(self, mark: Mark, obs: Any) -> TrackingFacts:
        """Write all that `tracking_model_of` needs into the graph that is being traced, under labels."""
        known = self.rows_of(obs)
        rows, births = self._arrays(mark(("tracking", "obs"), jnp.asarray(known, float)), known)
        mark(("tracking", "timeline"), self.timeline)
        mark(("tracking", "rows"), rows)
        mark(("tracking", "births"), births)
        mark(("tracking", "numbers"), self.numbers)
        faults = list(self.faults)
        if not is_concrete((known, self.sensor)):
            # A partly measured row has a density of NaN where the marginals are not known.
            densities = [rows.log_clutter]
            if births.given is not None:
                _, log_first = births.given
                densities.append(log_first)
            faults += [jnp.isnan(density).any() for density in densities]
        if faults:
            mark(("tracking", "is_faulty"), jnp.stack(faults).any())
        state = mark(("tracking", "state"), jnp.zeros(self.state_size))
        elapsed = mark(("tracking", "elapsed"), jnp.ones(()))
        entry = mark(("tracking", "entry"), take(self.entries, 0))
        mode = mark(("tracking", "mode"), jnp.int32(0))
        component = mark(("tracking", "component"), jnp.int32(0))
        mark(("tracking", "variation"), self.variation)
        if self.detection is not None:
            # It has an input of its own, so that its edges do not make the state's functions nonlinear.
            predicted = mark(("tracking", "predicted"), jnp.zeros(self.state_size))
            was_missed = mark(("tracking", "was missed"), jnp.array(False))
            mark(("tracking", "detection"), self.detection(predicted, entry, was_missed))
        functions = {
            "transition": lambda x: self.transition(x, elapsed, entry, mode),
            "observation": lambda x: self.sensors.observation(x, entry, component),
        }
        for name, function in functions.items():
            _, cov = mark(("tracking", name), function(state))
            mark(("tracking", f"{name} noise"), cov)
            try:
                slope, _ = jax.jacfwd(with_forward_rules(name, function))(state)
            except ModelError:
                slope = state  # There is none, so the function counts as nonlinear.
            mark(("tracking", f"{name} shape"), (slope, cov))
        if self.survival is not None:
            mark(("tracking", "survival"), self.survival(elapsed))
        return self.facts


def _listed(value: Any) -> Any:
    """An array by sensor as a list, and anything else as it is."""
    return list(value) if getattr(value, "ndim", 0) else value


def _count_sensors(lengths: dict[str, int], sensor: Any) -> int:
    """`TrackingFacts.num_sensors`, from the lengths of the arguments that go by sensor."""
    if not lengths:
        return int(sensor is not None)
    name, count = next(iter(lengths.items()))
    if sensor is None:
        raise ModelError(f"{name} has an entry for each sensor, so say which made each row, with sensor=.")
    if len(set(lengths.values())) > 1:
        raise ModelError(f"The arguments that go by sensor must be equally long, but have {lengths} entries.")
    message = f"sensor counts from 0 and must be below {count}, the length of {name}."
    if is_concrete(sensor) and (sensor >= count).any():
        raise ModelError(message)
    warn_if(((sensor < 0) | (sensor >= count)).any(), message)
    return count
