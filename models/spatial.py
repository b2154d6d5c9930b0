"""A spatial length-structured model in quarterly steps (Drouineau et al. 2010).

Data: a folder or workbook with the tables zones, lengths, fleets, recruitment and landings, and where the stock has
them landing_lengths, discards, discard_weights, discard_lengths, changes, migration, surveys, indices, survey_lengths
and tags.
Options: composition (fournier or deviance), strays, harvest (exact or fitted), max_sample, spinup_years, last_year,
tag_min_days, max_length.
Fixed unless freed: Linf, M (a year) and cv (of the totals).
Try: admbpy fit spatial example:hake_stock
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import admbpy as ad
from admbpy import fisheries as fish

DT = 0.25  # years
CV_OF_SOLVED = 0.1  # Landings that F is solved from are met exactly if the stock allows, so they say nothing about cv.
FIRST_HARVEST = 0.4  # a starting value

Pair = tuple[jax.Array, jax.Array]


class Fishery(NamedTuple):
    """How the fleets fish. A curve that changes over the years has a first axis of quarters."""

    intensity: jax.Array  # by quarter and sub-unit: q times effort
    selectivity: jax.Array  # by unit and class
    retention: jax.Array | np.ndarray  # by unit and class: the share of the catch that is landed


class Quarter(NamedTuple):
    """What one step of the population needs, where F is solved from landings."""

    starts_year: np.ndarray
    arrivals: jax.Array
    moves: jax.Array
    fishery: Fishery
    landings: jax.Array  # in weight, or as shares of the biomass if the harvest is fitted


def model(m: ad.Model) -> None:
    stock = fish.Stock(m)
    Linf = m.param("Linf", 110.0, lower=0, phase=-1)
    M = m.param("M", 0.2, lower=0, phase=-1)
    cv = m.param("cv", 0.1, lower=0, phase=-1)
    guess = stock.guess(m.start("Linf"), m.start("M"))
    spinup_years = m.option("spinup_years", 10)
    if spinup_years < 0:
        raise ad.InputError("The option spinup_years cannot be negative.")

    # Growth: the chance of going from each class to each other in a quarter
    K = m.param("K", guess.K, lower=0)
    C = m.param("C", guess.C, lower=np.diff(stock.edges).max() / 40)
    growth = fish.growth_transition(stock.edges, Linf, K, C, DT)

    # Recruitment
    R, arrivals = recruitment(m, stock, guess, spinup_years)

    # Fishing, by the fleets and the surveys
    q = positive_where(m, "q", guess.q, stock.subunits, stock.effort.max(0) > 0)
    has_index = np.isin(np.arange(len(stock.surveys)), stock.indices.survey)
    survey_q = positive_where(m, "survey_q", guess.survey_q, stock.surveys, has_index)
    selectivity, survey_selectivity = fish.selectivity_curves(m, stock, guess)
    fishery = Fishery(q * stock.effort, selectivity, fish.retention_curves(m, stock))

    # Migration
    moves = migration(m, stock)

    # The population: numbers by quarter, zone and class, after growth, recruitment and migration
    N, fishery = population(m, stock, guess, growth, arrivals, moves, fishery, M, spinup_years)
    F = fishing_mortality(stock, fishery)

    # Observations
    observe_catches(m, stock, N, M + F, fishery, survey_q, survey_selectivity, cv)
    observe_tags(m, stock, Linf, K, C)

    report(m, stock, N, F, R, fishery)


def recruitment(m: ad.Model, stock: fish.Stock, guess: fish.Guesses, spinup_years: int) -> tuple[jax.Array, jax.Array]:
    """The recruits by nursery and year, and the fish that arrive by quarter, zone and class from the spin-up on."""
    L0 = m.param("L0", guess.L0, lower=0)
    sigma0 = m.param("sigma0", guess.sigma0, lower=0)
    nurseries = [stock.zones[zone] for zone in stock.nurseries]

    def yearly(name: str, years: np.ndarray) -> jax.Array:
        return m.param(name, np.full((len(nurseries), len(years)), guess.R), lower=0, labels=(nurseries, years))

    R = yearly("R", stock.years)
    R_spinup = jnp.tile(R[:, :1], spinup_years)
    if not np.isnan(stock.deviation_sd).any():  # with a penalty to hold them, the early years can have their own
        if spinup_years:
            R_spinup = yearly("R_spinup", stock.years[0] + np.arange(-spinup_years, 0))
        median_R = m.param("median_R", np.full(len(nurseries), guess.R), lower=0, labels=nurseries)
        deviations = jnp.log(jnp.hstack([R_spinup, R]) / median_R[:, None])
        m.prior("recruitment_deviations", deviations, ad.Normal(0, stock.deviation_sd[:, None]))

    shares = fish.recruitment_shares(m, stock)[:, np.arange(-spinup_years, len(stock.years)).clip(0)]
    by_quarter = (jnp.hstack([R_spinup, R])[:, :, None] * shares).reshape(len(nurseries), -1)
    recruits = fish.sum_by(by_quarter.T, stock.nurseries, len(stock.zones), axis=1)
    return R, recruits[:, :, None] * fish.normal_classes(stock.edges, L0, sigma0)


def fishing_mortality(stock: fish.Stock, fishery: Fishery) -> jax.Array:
    """F of all units together, by zone and class, for one quarter's fishery or for every quarter's."""
    by_unit = fish.sum_by(fishery.intensity, stock.unit_of, len(stock.units), axis=-1)
    return jnp.einsum("...u,...uzc->...zc", by_unit, pattern(stock, fishery))


def pattern(stock: fish.Stock, fishery: Fishery) -> jax.Array:
    """F for an intensity of 1, by unit, zone and class: selectivity times the zone's share of the unit's area."""
    return stock.zone_share[:, :, None] * fishery.selectivity[..., None, :]


def migration(m: ad.Model, stock: fish.Stock) -> jax.Array:
    """The share that moves, by quarter, source, target and class. Immature and mature fish have their own shares."""
    shares = jnp.zeros(0)
    if labels := stock.move_labels:
        shares = m.proportions("migration", np.ones(len(labels)), stock.move_origins, labels=labels)
    zones = len(stock.zones)
    by_stage = fish.migration_matrices(stock.moves, shares, (4, 2, zones, zones))
    in_stage = np.stack([1 - stock.maturity, stock.maturity])
    one_year = jnp.tensordot(by_stage, in_stage, (1, 0))
    return jnp.tile(one_year, (len(stock.years), 1, 1, 1))


def population(
    m: ad.Model,
    stock: fish.Stock,
    guess: fish.Guesses,
    growth: jax.Array,
    arrivals: jax.Array,
    moves: jax.Array,
    fishery: Fishery,
    M: jax.Array,
    spinup_years: int,
) -> tuple[jax.Array, Fishery]:
    """The numbers after each quarter's migration, and the fishery with any intensities solved from its landings.

    The population starts empty, and the first year is repeated through the spin-up.
    """
    first = 4 * spinup_years  # the first quarter with data

    def with_spinup(by_quarter: jax.Array) -> jax.Array:
        repeats = (spinup_years,) + (1,) * (by_quarter.ndim - 1)
        return jnp.concatenate([jnp.tile(by_quarter[:4], repeats), by_quarter])

    def survival(fishery: Fishery) -> jax.Array:
        return jnp.exp(-(M + fishing_mortality(stock, fishery)) * DT)

    solved = stock.to_solve > 0
    if not solved.any():  # F does not depend on the numbers, so each quarter is linear in them
        move_and_survive = with_spinup(moves * survival(fishery)[:, None])
        before_moving = fish.project(lambda N, moving: fish.migrate(N, moving) @ growth, arrivals, move_and_survive)
        return fish.migrate(before_moving[first:], moves), fishery

    needs_F_spinup = np.logical_and(solved[:4].any(0), spinup_years > 0)
    F_spinup = positive_where(m, "F_spinup", guess.F, stock.subunits, needs_F_spinup)
    shares = harvested_shares(m, stock)

    def quarter(carried: Pair, now: Quarter) -> tuple[Pair, Pair]:
        grown, years_biomass = carried
        N = fish.migrate(grown + now.arrivals, now.moves)
        years_biomass = jnp.where(now.starts_year, (N * stock.weight).sum(), years_biomass)
        landings = now.landings if shares is None else now.landings * years_biomass
        F_each = fish.pick(pattern(stock, now.fishery), stock.unit_of)
        landed = fish.pick(now.fishery.retention * stock.weight, stock.unit_of)[:, None] * jnp.ones_like(F_each)
        intensity = fish.fishing_from_landings(landings, now.fishery.intensity, F_each, landed, N, M, DT)
        survivors = N * survival(now.fishery._replace(intensity=intensity))
        return (survivors @ growth, years_biomass), (N, intensity)

    shape = len(stock.quarters), len(stock.units), len(stock.middle)
    fisheries = Fishery(
        with_spinup(fishery.intensity + F_spinup * solved),
        with_spinup(jnp.broadcast_to(fishery.selectivity, shape)),
        with_spinup(jnp.broadcast_to(fishery.retention, shape)),
    )
    landings = jnp.pad(stock.to_solve if shares is None else shares, ((first, 0), (0, 0)))
    quarters = Quarter(np.arange(len(arrivals)) % 4 == 0, arrivals, with_spinup(moves), fisheries, landings)
    N, intensity = jax.lax.scan(quarter, (jnp.zeros(arrivals.shape[1:]), jnp.zeros(())), quarters)[1]
    return N[first:], fishery._replace(intensity=intensity[first:])


def harvested_shares(m: ad.Model, stock: fish.Stock) -> jax.Array | None:
    """The landings to solve F from, as shares of the biomass at the start of their year. None if they are exact.

    Exact landings make a hard-fished stock unstable: a few more fish lower F, and so leave still more the next year.
    The search can then only crawl. A harvest rate for each year, fitted to its landings, stops errors from growing.
    """
    if m.option("harvest", "exact", choices=["exact", "fitted"]) == "exact":
        return None
    totals = stock.to_solve.reshape(len(stock.years), -1).sum(1)
    rate = positive_where(m, "harvest", np.full(len(totals), FIRST_HARVEST), stock.years.tolist(), totals > 0)
    return stock.to_solve * jnp.repeat(rate / np.where(totals > 0, totals, 1), 4)[:, None]


def observe_catches(
    m: ad.Model,
    stock: fish.Stock,
    N: jax.Array,
    Z: jax.Array,
    fishery: Fishery,
    survey_q: jax.Array,
    survey_selectivity: jax.Array,
    cv: jax.Array,
) -> None:
    """The totals that fleets land or discard and surveys catch are gamma, and their lengths are robust compositions."""
    # Baranov's catch for an intensity of 1, by quarter, unit and class
    caught_per_F = stock.zone_share @ fish.baranov(1.0, Z, N, DT)
    landed = caught_per_F * (fishery.selectivity * fishery.retention)
    discarded = caught_per_F * (fishery.selectivity * (1 - fishery.retention))

    def observe_weights(name: str, observed: np.ndarray, catch: jax.Array, cv: jax.Array | np.ndarray) -> None:
        if not np.isnan(observed).all():
            expected = fishery.intensity * fish.pick((catch * stock.weight).sum(-1), stock.unit_of, axis=1)
            m.observe(name, observed, ad.Gamma(mean=expected, cv=cv), labels=(stock.quarters, stock.subunits))

    solved = stock.to_solve > 0
    observe_weights("landings", stock.landings, landed, jnp.where(solved, CV_OF_SOLVED, cv) if solved.any() else cv)
    observe_weights("discard_weights", stock.discard_weights, discarded, np.nan_to_num(stock.discard_cv, nan=1))

    index = stock.indices
    surveyed_totals, surveyed_lengths = fish.surveyed_numbers(stock, N, survey_selectivity)
    if index.labels:
        expected = fish.pick(survey_q, index.survey) * index.effort * surveyed_totals
        given = ~np.isnan(stock.index_cv)
        law = ad.Gamma(mean=expected, cv=jnp.where(given, stock.index_cv, cv) if given.any() else cv)
        m.observe("indices", index.value, law, labels=index.labels)

    bins, pool = stock.bins(m.option("max_length", None))
    max_sample = m.option("max_sample", 500.0)
    if max_sample <= 0:
        raise ad.InputError("The option max_sample must be positive.")

    length_law = composition(m)

    def observe_lengths(name: str, samples: fish.Samples, expected: jax.Array, sample_weight: np.ndarray) -> None:
        counts = pool(samples.counts)
        size = np.minimum(counts.sum(1), max_sample) * sample_weight[samples.who]
        m.observe(name, counts, length_law(pool(expected), size), labels=(samples.labels, bins))

    for name, samples, catch in (
        ("landing_lengths", stock.landing_samples, landed),
        ("discard_lengths", stock.discard_samples, discarded),
    ):
        if samples.labels:
            sampled = fish.sampled_catch(stock, fishery.intensity, catch, samples)
            observe_lengths(name, samples, sampled, stock.sample_weight)
    if stock.survey_samples.labels:
        observe_lengths("survey_lengths", stock.survey_samples, surveyed_lengths, stock.survey_sample_weight)


def composition(m: ad.Model) -> Callable[[jax.Array | np.ndarray, np.ndarray], ad.Multinomial]:
    """The law of a length sample: the paper's, which biases biomass, or the multinomial with bounded deviances.

    With the option strays, an estimated share of every sample's fish is spread evenly over the bins.
    """
    laws = {"fournier": ad.RobustComposition, "deviance": ad.RobustMultinomial}
    law = laws[m.option("composition", "fournier", choices=list(laws))]
    if not m.option("strays", False):
        return law
    strays = m.param("strays", 0.01, lower=0, upper=1)
    return lambda expected, n: law((1 - strays) * expected + strays * expected.mean(1, keepdims=True), n)


def observe_tags(m: ad.Model, stock: fish.Stock, Linf: jax.Array, K: jax.Array, C: jax.Array) -> None:
    """A quarter's gamma increment, stretched to the time at liberty."""
    tags = stock.tags[stock.tags["days"] >= m.option("tag_min_days", 91.0)]
    usable = (tags["increment"] > 0) & (tags["length"] < m.start("Linf"))
    if not usable.all():
        m.warn(f"tags: {(~usable).sum()} fish that did not grow, or were at or above Linf, are left out.")
    if usable.any():
        length, days, increment = tags[usable].to_numpy().T
        g = 1 - jnp.exp(-K * DT)
        law = ad.Gamma(shape=(Linf - length) * g / C, scale=C * (1 - jnp.exp(-K * days / 365.25)) / g)
        m.observe("tags", increment, law, labels=tags.index[usable])


def report(m: ad.Model, stock: fish.Stock, N: jax.Array, F: jax.Array, R: jax.Array, fishery: Fishery) -> None:
    """Spawning biomass, recruitment, and F as a year's mean: weighted by biomass, and by unit at full selectivity."""
    years, units = len(stock.years), len(stock.units)
    ssb = N @ (stock.maturity * stock.weight)
    biomass = (N * stock.weight).reshape(years, -1)
    F_by_unit = fish.sum_by(fishery.intensity, stock.unit_of, units, axis=-1)
    m.report("ssb", ssb[::4].sum(1), labels=stock.years)
    m.report("ssb_by_zone", ssb, labels=(stock.quarters, stock.zones))
    m.report("recruitment", R.sum(0), labels=stock.years)
    m.report("F", (F.reshape(years, -1) * biomass).sum(1) / biomass.sum(1), labels=stock.years)
    m.report("F_by_unit", F_by_unit.reshape(years, 4, units).mean(1), labels=(stock.years, stock.units))
    stock.figures(m)


def positive_where(m: ad.Model, name: str, start: np.ndarray, labels: list[str], needed: np.ndarray) -> jax.Array:
    """A value for each label: a positive parameter where one is needed, and 0 elsewhere."""
    if not needed.any():
        return jnp.zeros(len(labels))
    values = m.param(name, start[needed], lower=0, labels=np.array(labels)[needed])
    return fish.sum_by(values, np.flatnonzero(needed), len(labels))
