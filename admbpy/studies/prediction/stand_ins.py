"""Find what rests on the stand-ins for columns that the new data lack, by running the model with other stand-ins."""

from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from admbpy.studies.linearised import differ
from admbpy.studies.prediction.matching import Matched
from admbpy.studies.prediction.readers import Filling, Place
from admbpy.studies.prediction.runs import Run


class Reliance(NamedTuple):
    """What changes with some stand-ins."""

    elements: np.ndarray  # a mask over the outputs
    names: list[str]  # of the outputs, including any that have no rows with these stand-ins
    in_expected: bool  # whether an expected value does
    in_observed: bool  # whether an observed value does, as for a response
    in_priors: bool  # whether the density of an unseen effect does


def reliance(run: Run[Filling], with_raised: Callable[[Collection[Place]], Run[Filling]], matched: Matched) -> Reliance:
    """Only a response may be absent, or what goes into reports alone. Anything else is an error."""
    filled = run.reader.filled
    on_all = _compared(run, with_raised(filled) if filled else run, matched)
    if on_all.in_expected or on_all.in_priors or on_all.elements.all():
        for place in filled:
            on_one = _compared(run, with_raised([place]), matched) if len(filled) > 1 else on_all
            is_covariate = not on_one.in_observed and (on_one.in_expected or on_one.elements.all())
            if is_covariate or on_one.in_priors:
                raise run.reader.lacks(place)
    return on_all


def _compared(run: Run, other: Run, matched: Matched) -> Reliance:
    estimate = run.carrier.at(matched.theta)
    changed = np.ones(len(estimate), bool)
    if other.table.layout.pairs != run.table.layout.pairs:
        return Reliance(changed, [], in_expected=True, in_observed=False, in_priors=False)
    before, after = run.by_name(estimate), other.by_name(other.carrier.at(matched.theta))
    positions = run.by_name(np.arange(len(estimate)))
    outputs = []
    for key in before | after:
        has_same_rows = key in before and key in after and len(before[key]) == len(after[key])
        if has_same_rows:
            changed[positions[key]] = differ(before[key], after[key])
        if not has_same_rows or changed[positions[key]].any():
            outputs.append(key)
    first, second = _observed(run), _observed(other)
    return Reliance(
        changed,
        list(dict.fromkeys(name for _, name in outputs)),
        in_expected=any(kind == "expected" for kind, _ in outputs),
        in_observed=first.shape != second.shape or bool(differ(first, second).any()),
        in_priors=other is not run and _priors_differ(run, other, matched),
    )


def _observed(run: Run) -> np.ndarray:
    return np.concatenate([np.zeros(0), *(term.values.ravel() for term in run.observed if term.values is not None)])


def _priors_differ(run: Run, other: Run, matched: Matched) -> bool:
    if not matched.unseen.any():
        return False
    # Away from the mode, the slope shows a change of spread as well as of mean.
    theta = matched.theta + matched.unseen * np.random.default_rng(0).uniform(0.1, 0.2, len(matched.theta))
    first, second = (each.densities.at(theta).gradient[matched.unseen] for each in (run, other))
    return bool(differ(first, second).any())
