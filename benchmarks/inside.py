"""Where a fit's time goes. These reach inside the package, so only the present commit can run them."""

import cProfile
import pstats

import cohorts
import numpy as np
from measures import converged, read_cohort, timed, warm_up

from jmh_polars.cohort import prepare
from jmh_polars.estimation.plan import Plan
from jmh_polars.estimation.start import Start, first_point
from jmh_polars.likelihood.shard import Shard

STAGES = {
    "read, check and sort the tables": [("preparation.py", "prepare_parts")],
    "fit a sample": [("pilot.py", "pilot_start")],
    "pack, climb, and check the quadrature": [("maximise.py", "maximise")],
    "standard errors": [("covariance.py", "with_errors")],
    "checks": [("run.py", "run_checks")],
    "the whole fit": [("model.py", "fit")],
    "of which in the quadrature": [
        ("integrate.py", "integrate"),
        ("placement.py", "place"),
        ("louis.py", "subject_curvatures"),
    ],
}


def stages(folder: str, name: str) -> dict[str, float]:
    """Seconds on one thread in each stage of a default fit, and in the quadrature's kernels whatever the stage."""
    warm_up(name, {})
    model, tables = cohorts.model(name), read_cohort(folder)
    with cProfile.Profile() as profile:
        converged(model, tables, threads=1)
    spent = {
        (path.rpartition("/")[2], function): row[3] for (path, _, function), row in pstats.Stats(profile).stats.items()
    }
    found = {stage: sum(spent[place] for place in places) for stage, places in STAGES.items()}
    found["pack, climb, and check the quadrature"] -= found["fit a sample"]
    return found


def one_pass(folder: str, name: str) -> dict[str, float]:
    """What a subject costs in one pass at the estimates, with the nodes in place."""
    model, (visits, subjects) = cohorts.model(name), read_cohort(folder)
    fitted, n = converged(model, (visits, subjects), checks=False).fitted, len(subjects)
    layout = fitted.solution.layout
    shard = Shard(prepare(model.spec, visits, subjects).cohort, fitted.features, layout, 1)
    likelihood, moments = Plan.of(shard, fitted.features).likelihood()
    point = first_point(likelihood, moments, Start.of(fitted.solution))
    seconds = timed(lambda: likelihood.evaluate(point.position, point))[0]
    most = np.concatenate([rule.most for rule in shard.rules(point.request)])
    outer, nodes = most[:, : layout.n_omega].prod(axis=1).mean(), most.prod(axis=1).mean()
    chunks = shard.chunks(likelihood.tuning.grid)
    read = sum(part.nbytes for c in chunks for part in (*c.visits, *c.points, c.events, c.lower, c.upper))
    exponentials = len(visits) / n + (outer + nodes) * (1 + layout.n_causes)
    return {"seconds": seconds / n, "nodes": nodes, "bytes": read / n, "exponentials": exponentials}
