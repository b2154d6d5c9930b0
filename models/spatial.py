"""A spatial length-structured model in quarterly steps (Drouineau et al. 2010).

Data: a folder or workbook with the tables zones, lengths, fleets, recruitment and landings, and where the stock has
them landing_lengths, discards, migration, surveys, indices, survey_lengths and tags.
Options: composition (fournier or deviance), strays, max_sample, spinup_years, last_year, tag_min_days, max_length.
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


class Fishery(NamedTuple):
    """A sub-unit's fishing mortality is its intensity times its unit's pattern."""

    intensity: jax.Array  # by quarter and sub-unit: q times effort
    selectivity: jax.Array  # by unit and class
    pattern: jax.Array  # by unit, zone and class: selectivity times the zone's share of the unit's area


def model(m: ad.Model) -> None:
    stock = fish.Stock(m)
    Linf = m.param("Linf", 110.0, lower=0, phase=-1)
    M = m.param("M", 0.2, lower=0, phase=-1)
    cv = m.param("cv", 0.1, lower=0, phase=-1)
    guess = stock.guess(m.start("Linf"), m.start("M"))

    # Growth: the chance of going from each class to each other in a quarter
    K = m.param("K", guess.K, lower=0)
    C = m.param("C", guess.C, lower=np.diff(stock.edges).max() / 40)
    growth = fish.growth_transition(stock.edges, Linf, K, C, DT)

    # Recruitment
    R, recruits, recruit_lengths = recruitment(m, stock, guess)

    # Fishing, by the fleets and the surveys
    q = positive_where(m, "q", guess.q, stock.subunits, stock.effort.max(0) > 0)
    has_index = np.isin(np.arange(len(stock.surveys)), stock.indices.survey)
    survey_q = positive_where(m, "survey_q", guess.survey_q, stock.surveys, has_index)
    selectivity, survey_selectivity = jnp.split(selectivity_curves(m, stock, guess), [len(stock.units)])
    fishery = Fishery(q * stock.effort, selectivity, stock.zone_share[:, :, None] * selectivity[:, None])

    # Migration
    moves = migration(m, stock)

    # The population: numbers by quarter, zone and class, after growth, recruitment and migration
    N, fishery = population(m, stock, guess, growth, recruits, recruit_lengths, moves, fishery, M)
    F = fishing_mortality(stock, fishery.intensity, fishery.pattern)

    # Observations
    observe_catches(m, stock, N, M + F, fishery, survey_q, survey_selectivity, cv)
    observe_tags(m, stock, Linf, K, C)

    report(m, stock, N, F, R, fishery)


def recruitment(m: ad.Model, stock: fish.Stock, guess: fish.Guesses) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The recruits by nursery and year, the same by quarter and zone, and the share of them in each class."""
    L0 = m.param("L0", guess.L0, lower=0)
    sigma0 = m.param("sigma0", guess.sigma0, lower=0)
    nurseries = [stock.zones[zone] for zone in stock.nurseries]
    R = m.param("R", np.full((len(nurseries), len(stock.years)), guess.R), lower=0, labels=(nurseries, stock.years))
    by_quarter = (R[:, :, None] * stock.season[:, None]).reshape(len(nurseries), -1)
    recruits = fish.sum_by(by_quarter.T, stock.nurseries, len(stock.zones), axis=1)
    return R, recruits, fish.normal_classes(stock.edges, L0, sigma0)


def selectivity_curves(m: ad.Model, stock: fish.Stock, guess: fish.Guesses) -> jax.Array:
    """By class, for each unit and then each survey."""
    names, forms = np.array(stock.units + stock.surveys), np.array(stock.curves + stock.survey_curves)
    least_SR = (
        np.diff(stock.edges).min() / 4
    )  # a steeper curve is a step between two midpoints, which no data can place
    curves = {
        "logistic": (fish.logistic_selectivity, "L50", "SR", least_SR),
        "dome": (fish.dome_selectivity, "mode", "shape", 0),
    }
    selectivity = jnp.asarray(np.outer(forms == "flat", np.ones_like(stock.middle)))
    for form, (curve, location_name, spread_name, least_spread) in curves.items():
        rows = np.flatnonzero(forms == form)
        if rows.size:
            location = m.param(location_name, guess.location[rows], lower=0, labels=names[rows])
            spread = m.param(spread_name, guess.spread[rows], lower=least_spread, labels=names[rows])
            selectivity += fish.sum_by(curve(stock.middle, location[:, None], spread[:, None]), rows, len(names))
    return selectivity


def fishing_mortality(stock: fish.Stock, intensity: jax.Array, pattern: jax.Array) -> jax.Array:
    """F of all units together, by zone and class, for one quarter's intensities or for every quarter's."""
    by_unit = fish.sum_by(intensity, stock.unit_of, len(stock.units), axis=-1)
    return jnp.tensordot(by_unit, pattern, 1)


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
    recruits: jax.Array,
    recruit_lengths: jax.Array,
    moves: jax.Array,
    fishery: Fishery,
    M: jax.Array,
) -> tuple[jax.Array, Fishery]:
    """The numbers after each quarter's migration, and the fishery with any intensities solved from its landings.

    The population starts empty, and the first year is repeated through the spin-up.
    """
    spinup_years = m.option("spinup_years", 10)
    if spinup_years < 0:
        raise ad.InputError("The option spinup_years cannot be negative.")
    first = 4 * spinup_years  # the first quarter with data

    def with_spinup(by_quarter: jax.Array) -> jax.Array:
        repeats = (spinup_years,) + (1,) * (by_quarter.ndim - 1)
        return jnp.concatenate([jnp.tile(by_quarter[:4], repeats), by_quarter])

    def survival(intensity: jax.Array) -> jax.Array:
        return jnp.exp(-(M + fishing_mortality(stock, intensity, fishery.pattern)) * DT)

    arrivals = with_spinup(recruits)[:, :, None] * recruit_lengths
    solved = stock.to_solve > 0
    if not solved.any():  # F does not depend on the numbers, so each quarter is linear in them
        move_and_survive = with_spinup(moves * survival(fishery.intensity)[:, None])
        before_moving = fish.project(lambda N, shares: fish.migrate(N, shares) @ growth, arrivals, move_and_survive)
        return fish.migrate(before_moving[first:], moves), fishery

    F_spinup = positive_where(m, "F_spinup", guess.F, stock.subunits, solved[:4].any(0) & (spinup_years > 0))
    pattern = fish.pick(fishery.pattern, stock.unit_of)
    landed_weight = np.broadcast_to(((1 - stock.discarded) * stock.weight)[stock.unit_of, None], pattern.shape)

    def quarter(
        grown: jax.Array, now: tuple[jax.Array, jax.Array, jax.Array, np.ndarray]
    ) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        arrivals, moves, intensity, landings = now
        N = fish.migrate(grown + arrivals, moves)
        intensity = fish.fishing_from_landings(landings, intensity, pattern, landed_weight, N, M, DT)
        return (N * survival(intensity)) @ growth, (N, intensity)

    to_solve = np.pad(stock.to_solve, ((first, 0), (0, 0)))
    quarters = arrivals, with_spinup(moves), with_spinup(fishery.intensity + F_spinup * solved), to_solve
    N, intensity = jax.lax.scan(quarter, jnp.zeros(arrivals.shape[1:]), quarters)[1]
    return N[first:], fishery._replace(intensity=intensity[first:])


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
    """The totals that fleets land and surveys catch are gamma, and their lengths are robust compositions."""
    # Baranov's catch less the discards, for an intensity of 1, by quarter, unit and class
    caught_per_F = fish.baranov(1.0, Z, N, DT)
    landed = (stock.zone_share @ caught_per_F) * (fishery.selectivity * (1 - stock.discarded))
    landings = fishery.intensity * fish.pick((landed * stock.weight).sum(-1), stock.unit_of, axis=1)
    solved = stock.to_solve > 0
    law = ad.Gamma(mean=landings, cv=jnp.where(solved, CV_OF_SOLVED, cv) if solved.any() else cv)
    m.observe("landings", stock.landings, law, labels=(stock.quarters, stock.subunits))

    index = stock.indices
    surveyed_totals, surveyed_lengths = fish.surveyed_numbers(stock, N, survey_selectivity)
    if index.labels:
        expected = fish.pick(survey_q, index.survey) * index.effort * surveyed_totals
        m.observe("indices", index.value, ad.Gamma(mean=expected, cv=cv), labels=index.labels)

    bins, pool = stock.bins(m.option("max_length", None))
    max_sample = m.option("max_sample", 500.0)
    if max_sample <= 0:
        raise ad.InputError("The option max_sample must be positive.")

    length_law = composition(m)

    def observe_lengths(name: str, samples: fish.Samples, expected: jax.Array) -> None:
        if samples.labels:
            counts = pool(samples.counts)
            law = length_law(pool(expected), np.minimum(counts.sum(1), max_sample))
            m.observe(name, counts, law, labels=(samples.labels, bins))

    observe_lengths("landing_lengths", stock.landing_samples, fish.sampled_catch(stock, fishery.intensity, landed))
    observe_lengths("survey_lengths", stock.survey_samples, surveyed_lengths)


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
