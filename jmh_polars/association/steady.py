"""Which channels need a subject's constant covariates only once, and not at each time point."""

from jmh_polars.association.language import Feature, walk

_STEADY = {"constant", "effect", "design", "add", "multiply", "divide", "lag", "at"}


def keeps_constants(channel: Feature) -> bool:
    """Whether a design's column that is constant for a subject enters the channel times a constant."""
    return all(part.kind in _STEADY for part in walk(channel))
