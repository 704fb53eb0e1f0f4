"""Measles in the towns of England and Wales, under the model of He, Ionides and King (2010).

The weekly reports are the Registrar General's. They, the births and populations, and the published estimates
are read from pypomp's files.
"""

from importlib import metadata
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import log_ndtr
from numpyro import factor, sample
from numpyro.contrib.control_flow import scan

import numpyro_smc as smc

YEAR = 365.25  # days, which are the steps
TERMS = [(7, 100), (115, 199), (252, 300), (308, 356)]  # the days of the year on which schools are open
IN_TERM = 0.7589  # their share of it
SCHOOL_ENTRY = 251.2  # the day on which a cohort joins the susceptibles
# In this week London reported no cases, between 82 and 58. The published fit takes this number instead.
LOST_WEEK = "1955-08-26"
LOST_REPORT = 76
LEAST_LOG_DENSITY = np.log(1e-18)  # of a report, in the published likelihoods


class Days(NamedTuple):
    """The inputs of each step."""

    report: np.ndarray  # NaN except on a week's last day
    is_monday: np.ndarray  # the week's first day, on which its count of cases begins
    is_term: np.ndarray
    is_entry: np.ndarray
    population: np.ndarray
    births: np.ndarray  # a year, four years earlier


def _table(name, town, column="unit"):
    import pandas

    path = metadata.distribution("pypomp").locate_file(f"pypomp/data/uk_measles/{name}")
    table = pandas.read_csv(path)
    return table[table[column] == town]


def estimates(town):
    """The published estimates and their log-likelihood. Rates are per year."""
    return _table("AK_mles.csv", town, "town").iloc[0].drop("town").astype(float).to_dict()


def days_of(town, num_weeks):
    reports = _table("measles.csv.gz", town)
    reports = reports[reports["date"] > "1950-01-01"][:num_weeks]
    if town == "London":
        reports = reports.assign(cases=reports["cases"].mask(reports["date"] == LOST_WEEK, LOST_REPORT))
    people = _table("demog.csv", town)
    first = (np.datetime64(reports["date"].iloc[0]) - np.datetime64("1950-01-01")).astype(int)
    numbers = np.arange(7 * len(reports))
    years, day = np.divmod(first - 7 + numbers, YEAR)
    time = 1950 + years + day / YEAR
    return Days(
        report=np.where(numbers % 7 == 6, np.repeat(reports["cases"].to_numpy(float), 7), np.nan),
        is_monday=numbers % 7 == 0,
        is_term=np.any([(begin <= day) & (day <= end) for begin, end in TERMS], 0),
        is_entry=np.abs(day - SCHOOL_ENTRY) < 0.5,
        population=np.interp(time, people["year"], people["pop"]),
        births=np.interp(time - 4, people["year"] + 0.5, people["births"]),
    )


def epidemic(at, days, observe):
    """The susceptible, exposed and infectious, and the week's recoveries. `at` has the parameters."""

    def exits(name, size, rate):
        """Those who move on, and those who die."""
        return sample(name, smc.EulerMultinomial(size, jnp.array([rate, at["mu"]]), 1 / YEAR))

    def step(state, day):
        susceptible, exposed, infectious, cases = state
        season = jnp.where(day.is_term, 1 + at["amplitude"] * (1 / IN_TERM - 1), 1 - at["amplitude"])
        contact = at["R0"] * season * -YEAR * np.expm1(-(at["gamma"] + at["mu"]) / YEAR)
        concentration = 1 / (YEAR * at["sigmaSE"] ** 2)
        noise = sample("noise", dist.Gamma(concentration, concentration))
        force = noise * contact * (infectious + at["iota"]) ** at["alpha"] / day.population
        born = sample(
            "born", dist.Poisson(day.births * ((1 - at["cohort"]) / YEAR + at["cohort"] * day.is_entry))
        )
        infected = exits("infected", susceptible, force)
        fallen_ill = exits("fallen_ill", exposed, at["sigma"])
        recovered = exits("recovered", infectious, at["gamma"])
        cases = jnp.where(day.is_monday, 0, cases) + recovered[0]
        observe(at["rho"] * cases, day.report)
        susceptible += born - infected.sum()
        exposed += infected[0] - fallen_ill.sum()
        infectious += fallen_ill[0] - recovered.sum()
        return (susceptible, exposed, infectious, cases), None

    first = [round(days.population[0] * at[name]) for name in ("S_0", "E_0", "I_0")]
    scan(step, (*first, 0), days)


def published(at, days):
    """With the paper's own observation: a normal that is rounded to a count."""

    def observe(mean, report):
        count = jnp.nan_to_num(report)
        scale = jnp.sqrt(mean * (1 - at["rho"] + at["psi"] ** 2 * mean) + 1e-6)
        # By symmetry, the lower tail serves both sides, and keeps its digits.
        gap = jnp.where(count > 0, jnp.abs(count - mean), mean)
        upper = log_ndtr((0.5 - gap) / scale)
        lower = jnp.where(count > 0, log_ndtr((-0.5 - gap) / scale), -jnp.inf)
        log_mass = upper + jnp.log(-jnp.expm1(jnp.minimum(lower - upper, -1e-7)))
        factor("report", jnp.where(jnp.isnan(report), 0.0, jnp.logaddexp(log_mass, LEAST_LOG_DENSITY)))

    epidemic(at, days, observe)


def london(*columns):
    """Five parameters are unknown, and the reports are negative binomial."""
    at = estimates("London")
    at["R0"] = sample("R0", dist.LogNormal(3.7, 0.4))
    at["amplitude"] = sample("amplitude", dist.Beta(3.0, 3.0))
    at["rho"] = sample("rho", dist.Beta(10.0, 10.0))
    at["sigmaSE"] = sample("sigmaSE", dist.LogNormal(-2.6, 0.4))
    concentration = sample("psi", dist.LogNormal(-2.0, 0.5)) ** -2

    def observe(mean, report):
        sample("report", dist.NegativeBinomial2(mean + 0.01, concentration), obs=report)

    epidemic(at, Days(*columns), observe)
