"""Bias, error and coverage of the spatial model under each likelihood for lengths, on clean and contaminated samples.

python compositions.py [--stocks 100] [--samples clean wrong strays mixed] [--forms multinomial deviance ...]

The stocks are simulated from the multinomial fit to example:hake_stock, whose estimates are therefore the truth. Every
form is fitted to the same stocks, starting from the truth, so this tests the estimators and not the search. The refits
are those of `admbpy simtest`, which cannot itself contaminate a composition.
"""

import argparse
from typing import NamedTuple

import numpy as np

import admbpy as ad
from admbpy.api import request
from admbpy.objectives.job import Job
from admbpy.studies import simulation
from admbpy.studies.refits import SOUND, Changes, Replicates, refit

FORMS = {
    "multinomial": {"robust": False},
    "fournier": {"options": {"composition": "fournier"}},
    "deviance": {"options": {"composition": "deviance"}},
    "deviance+strays": {"options": {"composition": "deviance", "strays": True}},
}
LENGTH_TERMS = ("landing_lengths", "survey_lengths")
CONTAMINATED = 0.05  # the share of fish, or of samples
SEED = 0
Z_95 = 1.959964


def clean(counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return counts


def replaced(counts: np.ndarray, shares: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Some fish of every sample are replaced by others, which fall in the length classes with these shares."""
    counts = counts.round().astype(int)
    removed = rng.binomial(counts, CONTAMINATED)
    return counts - removed + rng.multinomial(removed.sum(1), shares)


def strays(counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Stray fish that are equally likely to be in any class, as the option strays assumes."""
    classes = counts.shape[1]
    return replaced(counts, np.full(classes, 1 / classes), rng)


def mixed(counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Stray fish from all the samples of the table together, which none of the forms assumes."""
    return replaced(counts, counts.sum(0) / counts.sum(), rng)


def wrong(counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Some samples are mislabelled: each has the lengths of another row of its table, chosen at random."""
    samples = len(counts)
    other = (np.arange(samples) + rng.integers(1, samples, samples)) % samples
    return np.where(rng.random((samples, 1)) < CONTAMINATED, counts[other], counts)


SAMPLES = {"clean": clean, "wrong": wrong, "strays": strays, "mixed": mixed}


class Truth(NamedTuple):
    job: Job
    values: dict[str, float]  # of every element of the parameters and reports
    se: dict[str, float]


def job_of(form: str) -> Job:
    return Job(request("spatial", ad.example("hake_stock"), **FORMS[form]))


def elements(job: Job) -> list[str]:
    return [*job.parameters.layout.names, *job.objective.reports.names]


def true_stock() -> Truth:
    table = ad.fit("spatial", ad.example("hake_stock"), robust=False, progress=False).summary()
    job = job_of("multinomial")
    values, se = (dict(zip(elements(job), table[column], strict=True)) for column in ("estimate", "se"))
    return Truth(job, values, se)


def true_parameters(truth: Truth, job: Job) -> np.ndarray:
    """A parameter that the truth lacks, as the share of strays, is at the model's own start."""
    starts = zip(job.parameters.layout.names, job.parameters.start, strict=True)
    return np.array([truth.values.get(name, start) for name, start in starts])


def simulated(truth: Truth, samples: str, stocks: int) -> Changes:
    """The observations of each stock. They depend on its number alone, so a shorter run is the start of a longer."""
    _, drawn = simulation.simulated(truth.job, true_parameters(truth, truth.job), SEED, np.arange(stocks))
    for position, term in enumerate(truth.job.declared.terms):
        if term.entry.name in LENGTH_TERMS:
            spoilt = [
                SAMPLES[samples](counts, np.random.default_rng([SEED, stock, position]))
                for stock, counts in enumerate(drawn[position]["values"])
            ]
            drawn[position] = {"values": np.array(spoilt, float)}
    return drawn


def figures(truth: Truth, job: Job, observations: Changes, stocks: int) -> str:
    """For the sound refits. Errors are relative to the truth, and those of ssb are pooled over its years."""
    names = np.array([element.partition("[")[0] for element in elements(job)])
    followed = np.flatnonzero(np.isin(names, ["ssb", "K"]))
    true_values = np.array([truth.values[elements(job)[i]] for i in followed])
    se = np.array([truth.se.get(name, np.inf) for name in job.parameters.layout.names])
    replicates = Replicates(job, job.objective, observations, stocks)
    active = job.parameters.active(job.last_phase)
    found = refit(replicates, stocks, true_parameters(truth, job), se, active, followed, errors=True)
    sound = found.status == SOUND
    cells = [f"{sound.sum()} of {stocks}"]
    if sound.sum() < 2:
        return cells[0]
    error = found.estimate[sound] - true_values
    covered = abs(error) <= Z_95 * found.se[sound]
    for name in ("ssb", "K"):
        columns = names[followed] == name
        percent = 100 * (error / true_values)[:, columns]
        bias_se = percent.mean(1).std(ddof=1) / np.sqrt(sound.sum())
        rmse = np.sqrt(np.mean(percent**2))
        cells += [f"{percent.mean():+.2f}% ({bias_se:.2f})", f"{rmse:.2f}%", f"{covered[:, columns].mean():.1%}"]
    return " | ".join(cells)


def main(stocks: int, samples: list[str], forms: list[str]) -> None:
    truth = true_stock()
    jobs = {form: job_of(form) for form in forms}
    print(
        "| Samples | Form | Sound | ssb: bias (its error) | RMSE | Coverage | K: bias (its error) | RMSE | Coverage |"
    )
    for kind in samples:
        observations = simulated(truth, kind, stocks)
        for form, job in jobs.items():
            print(f"| {kind} | {form} | {figures(truth, job, observations, stocks)} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--stocks", type=int, default=100)
    parser.add_argument("--samples", nargs="+", choices=list(SAMPLES), default=list(SAMPLES))
    parser.add_argument("--forms", nargs="+", choices=list(FORMS), default=list(FORMS))
    main(**vars(parser.parse_args()))
