"""The sampling error of the baselines, pooled into few enough numbers to keep with a fit."""

from dataclasses import replace

import numpy as np

from jmh_polars.arrays import Floats, Ints
from jmh_polars.estimation.solution import BaselineError
from jmh_polars.inference.standard_errors.elimination import Uncertainty
from jmh_polars.likelihood.baselines import Jumps
from jmh_polars.likelihood.likelihood import Likelihood

_RUNS = 200  # for each cause and stratum, at most


def places(jumps: Jumps) -> tuple[Ints, Ints]:
    """Each jump's run within its baseline, and how many runs that baseline has. Runs hold about equally many."""
    new = np.diff(jumps.cause, prepend=-1) | np.diff(jumps.stratum, prepend=-1) != 0
    group, starts = np.cumsum(new) - 1, np.flatnonzero(new)
    counts = np.diff(starts, append=len(jumps))
    length = -(-counts // _RUNS)
    return (np.arange(len(jumps)) - starts[group]) // length[group], -(-counts // length)[group]


def baseline_error(likelihood: Likelihood, uncertainty: Uncertainty) -> BaselineError:
    """As the model gives it. The slopes are along the columns of `uncertainty.root`; see `on_scale`."""
    jumps, events = likelihood.jumps, likelihood.events
    opens = np.diff([jumps.cause, jumps.stratum, places(jumps)[0]], prepend=-1).any(axis=0)
    first = np.flatnonzero(opens)
    total = np.add.reduceat(events, first)

    def pooled(rows: Floats) -> Floats:
        return np.reshape([np.add.reduceat(row * events, first) / total for row in rows], (-1, len(first))).T

    common = pooled(uncertainty.common) / np.sqrt(likelihood.mean_weight)
    own = 1 / np.sqrt(total * likelihood.mean_weight)
    return BaselineError(np.cumsum(opens) - 1, pooled(uncertainty.directions), common, own)


def on_scale(error: BaselineError, root: Floats) -> BaselineError:
    """With slopes by the user's parameters, given the same root on their scale."""
    return replace(error, slope=np.linalg.solve(root.T, error.slope.T).T.astype(np.float64))
