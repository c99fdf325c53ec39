"""Which of a model's biomarkers a table or a plot is of, and whose term a name is."""

from jmh_polars.errors import ModelError
from jmh_polars.formula import Spec


def chosen(spec: Spec, biomarker: str | None) -> int:
    """Its place. Among several none is the default, lest a result be taken for another's."""
    if biomarker is None and len(spec.biomarkers) > 1:
        choices = " or ".join(f"biomarker={response!r}" for response in spec.responses)
        raise ModelError(f"This model has several biomarkers. Choose one with {choices}.")
    return spec.place_of(biomarker)


def is_term_of(spec: Spec, m: int, term: str) -> bool:
    """The longest prefix decides, since `bp.home.age` is no term of `bp`."""
    return spec.prefixes[m] == max(filter(term.startswith, spec.prefixes), key=len, default=None)
