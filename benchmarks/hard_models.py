"""Posteriors with counts, regimes, jumps and panels. Where an expert can rewrite one for NUTS, so is that.

The influenza, measles, returns and drivers' deaths are real. The others are simulated from their models.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import lax
from jax.scipy import stats
from numpyro import deterministic, factor, handlers, plate, sample
from numpyro.contrib.control_flow import scan

from benchmarks.epidemic import school


def simulated(model, site, truth, *args):
    """One site of a model that runs without its data, at these parameters."""
    seeded = handlers.seed(handlers.substitute(model, truth), 0)
    return (np.asarray(handlers.trace(seeded).get_trace(None, *args)[site]["value"]),)


def influenza(counts):
    """The epidemic of `benchmarks/epidemic.py`."""
    contact = sample("contact", dist.LogNormal(1.0, 0.5))
    onset = sample("onset", dist.LogNormal(0.5, 0.5))
    school(counts, contact, onset, sample("reported", dist.Beta(9.0, 1.0)))


def seir(reports, num_weeks=20):
    """An outbreak in a town of 50,000, with four steps in each week and a contact rate that drifts."""
    contact = sample("contact", dist.LogNormal(-0.9, 0.3))
    drift = sample("drift", dist.HalfNormal(0.2))
    reported = sample("reported", dist.Beta(8.0, 12.0))
    concentration = sample("concentration", dist.LogNormal(2.7, 0.7))

    def week(state, report):
        groups, level = state
        level = sample("level", dist.Normal(level, drift))
        cases = 0
        for part in range(4):
            rates = contact * jnp.exp(level) * groups[2] / 50_000, 1 / 3, 1 / 4
            flows = [
                sample(f"flow_{part}_{number}", dist.Binomial(groups[number], -jnp.expm1(-1.75 * rate)))
                for number, rate in enumerate(rates)
            ]
            groups = groups[0] - flows[0], groups[1] + flows[0] - flows[1], groups[2] + flows[1] - flows[2]
            cases += flows[1]
        sample("report", dist.NegativeBinomial2(reported * cases + 0.1, concentration), obs=report)
        return (groups, level), None

    seeds = sample("seeds", dist.Poisson(20.0))
    scan(week, ((50_000 - 2 * seeds, seeds, seeds), 0.0), reports, length=num_weeks)


def seir_data():
    return simulated(seir, "report", {"contact": 0.4, "drift": 0.1, "reported": 0.4, "concentration": 15.0})


def movement(fixes, num_steps=100):
    """An animal that forages or travels, in a correlated random walk (Jonsen, Flemming and Myers 2005)."""
    stay = sample("stay", dist.Beta(8.0, 2.0).expand([2]))
    persistence = sample("persistence", dist.Beta(np.array([1.5, 5.0]), np.array([5.0, 1.5])))
    pace = sample("pace", dist.LogNormal(np.array([-1.0, 0.0]), 0.5))
    error = sample("error", dist.HalfNormal(0.5))

    def step(state, fix):
        travels, place, velocity = state
        travels = sample("travels", dist.Bernoulli(jnp.where(travels == 1, stay[1], 1 - stay[0])))
        velocity = sample("velocity", dist.Normal(persistence[travels] * velocity, pace[travels]))
        sample("fix", dist.Normal(place + velocity, error), obs=fix)
        return (travels, place + velocity, velocity), None

    first = (
        sample("travels_0", dist.Bernoulli(0.5)),
        sample("place_0", dist.Normal().expand([2])),
        jnp.zeros(2),
    )
    scan(step, first, fixes, length=num_steps)


def movement_data():
    truth = {"stay": [0.9, 0.9], "persistence": [0.2, 0.8], "pace": [0.3, 1.0], "error": 0.2}
    (fixes,) = simulated(movement, "fix", {name: jnp.array(value) for name, value in truth.items()})
    return (np.where(np.arange(len(fixes))[:, None] % 10 == 7, np.nan, fixes),)


_GENERATION = np.array([0.05, 0.15, 0.25, 0.25, 0.15, 0.1, 0.05])  # the share of infections at each lag
_DELAY = np.array([0.02, 0.08, 0.2, 0.25, 0.2, 0.15, 0.1])  # and that of reports


def renewal(reports, num_days=60):
    """A reproduction number that drifts, in whole arrays. NUTS takes it as it is."""
    drift = sample("drift", dist.HalfNormal(0.1))
    first = sample("first", dist.Normal(0.2, 0.3))
    seed = sample("seed", dist.LogNormal(3.0, 1.0))
    weekend = sample("weekend", dist.Normal(0.0, 0.5))
    concentration = sample("concentration", dist.LogNormal(3.0, 1.0))
    numbers = jnp.exp(first + drift * sample("shocks", dist.Normal().expand([num_days])).cumsum())

    def day(recent, number):
        recent = jnp.append(number * (_GENERATION * recent).sum(), recent[:-1])
        return recent, (_DELAY * recent).sum()

    _, due = lax.scan(day, seed * jnp.ones(7), numbers)
    mean = due * jnp.exp(weekend * (np.arange(num_days) % 7 >= 5))
    sample("report", dist.NegativeBinomial2(mean, concentration), obs=reports)


def renewal_data():
    truth = {"drift": 0.03, "first": 0.45, "seed": 30.0, "weekend": -0.35, "concentration": 25.0}
    return simulated(renewal, "report", truth | {"shocks": -np.sin(np.arange(60) / 11)})


def _abundance_parameters(num_sites):
    start = sample("start", dist.Gamma(4.0, 1.0))
    survival = sample("survival", dist.Beta(2.0, 2.0))
    detection = sample("detection", dist.Beta(2.0, 2.0))
    level = sample("level", dist.Normal())
    spread = sample("spread", dist.HalfNormal(0.5))
    return (
        start,
        survival,
        detection,
        jnp.exp(level + spread * sample("effect", dist.Normal().expand([num_sites]))),
    )


def abundance(counts, num_sites=20, num_years=6):
    """Animals that survive and arrive at each site, counted three times a year (Dail and Madsen 2011)."""
    start, survival, detection, arrivals = _abundance_parameters(num_sites)

    def year(present, seen):
        present = sample("stayed", dist.Binomial(present, survival)) + sample(
            "arrived", dist.Poisson(arrivals)
        )
        sample(
            "seen",
            dist.Binomial(deterministic("present", present), detection).expand([3, num_sites]),
            obs=seen,
        )
        return present, None

    scan(year, sample("present_0", dist.Poisson(start).expand([num_sites])), counts, length=num_years)


def abundance_by_forward(counts):
    start, survival, detection, arrivals = _abundance_parameters(counts.shape[-1])
    numbers = np.arange(40)
    gains = numbers - numbers[:, None]

    def thinning(share):
        """From a number, by row, to what is left of it."""
        return jnp.where(
            gains <= 0, stats.binom.pmf(np.minimum(numbers, numbers[:, None]), numbers[:, None], share), 0
        )

    staying = thinning(survival)
    seeing = thinning(detection).T
    arriving = jnp.where(gains >= 0, stats.poisson.pmf(numbers, arrivals[:, None])[:, np.abs(gains)], 0)
    table = jnp.tile(stats.poisson.pmf(numbers, start), (len(arrivals), 1))
    for year, seen in enumerate(np.asarray(counts)):
        table = ((table @ staying)[:, None] @ arriving)[:, 0] * seeing[seen].prod(0)
        factor(f"year_{year}", jnp.log(table.sum(1)).sum())
        table /= table.sum(1, keepdims=True)


def abundance_data(num_sites=20, num_years=6):
    truth = {"start": 4.0, "survival": 0.7, "detection": 0.5, "level": 0.3, "spread": 0.5}
    return simulated(abundance, "seen", truth, num_sites, num_years)


def _jump_parameters():
    level = sample("level", dist.Normal())
    persistence = 2 * sample("persistence", dist.Beta(20.0, 1.5)) - 1
    shock = sample("shock", dist.HalfNormal(0.5))
    leverage = sample("leverage", dist.Uniform(-1.0, 1.0))
    return (
        level,
        persistence,
        shock,
        leverage,
        sample("rate", dist.Beta(2.0, 100.0)),
        sample("reach", dist.LogNormal(1.0, 0.5)),
    )


def jumps(returns):
    """Stochastic volatility with leverage and jumps (Eraker, Johannes and Polson 2003)."""
    level, persistence, shock, leverage, rate, reach = _jump_parameters()

    def day(old, today):
        expected = level + persistence * (old - level)
        new = sample("log_variance", dist.Normal(expected, shock))
        jump = sample("jumps", dist.Bernoulli(rate)) * sample("size", dist.Normal(0.0, reach))
        scale = jnp.exp(old / 2)
        mean = jump + leverage * scale * (new - expected) / shock
        sample("return", dist.Normal(mean, scale * jnp.sqrt(1 - leverage**2)), obs=today)
        return new, None

    scan(day, sample("first", dist.Normal(level, shock / jnp.sqrt(1 - persistence**2))), returns)


def jumps_summed_out(returns):
    level, persistence, shock, leverage, rate, reach = _jump_parameters()
    noise = sample("noise", dist.Normal().expand([len(returns) + 1]))
    first = noise[0] * shock / jnp.sqrt(1 - persistence**2)
    _, deviations = lax.scan(lambda old, new: (persistence * old + shock * new, old), first, noise[1:])
    scale = jnp.exp((level + deviations) / 2)
    variances = scale**2 * (1 - leverage**2) + jnp.array([[0.0], [1.0]]) * reach**2
    terms = stats.norm.logpdf(returns, leverage * scale * noise[1:], jnp.sqrt(variances))
    factor("return", jax.nn.logsumexp(terms + jnp.log(jnp.array([[1 - rate], [rate]])), 0).sum())


def _structural_parameters():
    scales = sample("scales", dist.HalfNormal(np.array([0.05, 0.005, 0.02])))  # level, slope and season
    error = sample("error", dist.HalfNormal(0.1))
    degrees = sample("degrees", dist.Gamma(2.0, 0.1))
    first = sample(
        "first", dist.Normal(np.append(7.4, np.zeros(12)), np.append([0.5, 0.01], np.full(11, 0.2)))
    )
    return scales, error, degrees, first


def _month(state, shocks):
    """The next state, which holds the level, the slope and eleven seasons, and the mean of its month."""
    latest = jnp.array([state[0] + state[1], state[1], -state[2:].sum()]) + shocks
    return jnp.append(latest, state[2:-1]), latest[0] + latest[2]


def structural(log_deaths):
    """A trend and seasons (Harvey 1989), with outliers."""
    scales, error, degrees, first = _structural_parameters()

    def step(state, observed):
        state, mean = _month(state, sample("shocks", dist.Normal(0.0, scales)))
        sample("log_deaths", dist.StudentT(degrees, mean, error), obs=observed)
        return state, None

    scan(step, first, log_deaths)


def structural_non_centred(log_deaths):
    scales, error, degrees, first = _structural_parameters()
    _, means = lax.scan(_month, first, scales * sample("noise", dist.Normal().expand([len(log_deaths), 3])))
    sample("log_deaths", dist.StudentT(degrees, means, error), obs=log_deaths)


def _panel_parameters(num_series):
    """Each series has a mean, the logit of a persistence and the log of a scale, from one population each."""
    centres = sample("centres", dist.Normal(np.array([1.0, 1.0, -1.0]), np.array([2.0, 1.0, 1.0])))
    spreads = sample("spreads", dist.HalfNormal(np.array([1.0, 0.5, 0.5])))
    with plate("series", num_series):
        mean = sample("mean", dist.Normal(centres[0], spreads[0]))
        persistence = jax.nn.sigmoid(centres[1] + spreads[1] * sample("own_persistence", dist.Normal()))
        scale = jnp.exp(centres[2] + spreads[2] * sample("own_scale", dist.Normal()))
    return mean, persistence, scale


def panel(counts, num_series=10, num_steps=30):
    """Autoregressions that are seen through Poisson counts."""
    mean, persistence, scale = _panel_parameters(num_series)

    def step(log_rate, count):
        log_rate = sample("log_rate", dist.Normal(mean + persistence * (log_rate - mean), scale))
        sample("count", dist.Poisson(jnp.exp(log_rate)), obs=count)
        return log_rate, None

    scan(
        step,
        sample("first", dist.Normal(mean, scale / jnp.sqrt(1 - persistence**2))),
        counts,
        length=num_steps,
    )


def panel_non_centred(counts):
    mean, persistence, scale = _panel_parameters(counts.shape[1])
    shocks = scale * sample("noise", dist.Normal().expand([len(counts) + 1, counts.shape[1]]))
    first = shocks[0] / jnp.sqrt(1 - persistence**2)
    _, deviations = lax.scan(lambda old, shock: (persistence * old + shock,) * 2, first, shocks[1:])
    sample("count", dist.Poisson(jnp.exp(mean + deviations)), obs=counts)


def panel_data():
    return simulated(
        panel, "count", {"centres": jnp.array([1.5, 1.0, -1.0]), "spreads": jnp.array([0.8, 0.4, 0.3])}
    )
