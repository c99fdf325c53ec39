"""Chooses few models that between them have every option, or every pair of options that is not refused."""

import functools
import itertools
import math

from option_table import OPTIONS, recipe_of

from jmh_polars.refusals import OMEGAS_APART, REFUSALS


def words_of(options):
    """What the library's list of refusals may call this model's options."""
    recipe, words = recipe_of(options), {word for name in options for word in OPTIONS[name].words}
    for name, value in (recipe.arguments | recipe.fitting).items():
        words |= {f"{name}=", f"{name}={value!r}"}
    return words | ({OMEGAS_APART} if "variance slope" in options and recipe.association == "shared" else set())


@functools.cache
def refusals_of(options, *functions):
    """The entries of the library's list that forbid this model, or its use in these functions."""
    words = words_of(options) | set(functions)
    return [refusal for refusal in REFUSALS if words.issuperset(refusal.options)]


def cost(options):
    return math.prod(OPTIONS[name].cost for name in options)


def sets_of(size, among=OPTIONS):
    """Those that can be written down: options of one group are values of one argument."""
    return [names for names in itertools.combinations(among, size) if _distinct(names)]


def _distinct(options):
    return len({OPTIONS[name].group for name in options}) == len(options)


def covered(model, size):
    hiding = {name for name in model if OPTIONS[name].hides}
    return {names for names in itertools.combinations(model, size) if hiding.issubset(names)}


def covering(size, budget, most=7):
    """Greedily: begin with the dearest set not yet covered, and add whichever option covers most for its cost."""
    ordered = sorted((names for names in sets_of(size) if not refusals_of(names)), key=cost, reverse=True)
    left, models = set(ordered), []
    for model in ordered:
        if model not in left:
            continue
        while len(model) < most:
            gains, now = {}, covered(model, size) & left
            for name in OPTIONS:
                larger = tuple(one for one in OPTIONS if one in model or one == name)
                allowed = _distinct(larger) and cost(larger) <= budget
                if allowed and (then := covered(larger, size) & left) > now:
                    gains[larger] = len(then - now) / (1 + OPTIONS[name].cost / 4)
            larger = next((one for one in sorted(gains, key=gains.get, reverse=True) if not refusals_of(one)), None)
            if larger is None:
                break
            model = larger
        models.append(model)
        left -= covered(model, size)
    return models
