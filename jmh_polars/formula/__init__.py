"""Formulas: text to terms, and terms to Polars expressions with their frozen state.

`spec` is the way in. From `tokens`, `surv` reads the hazard's left side, and `terms` and `syntax` the rest; `habits`
answers what R offers and we do not. `coder` and `contrasts` make the columns. `editing` changes a parsed model,
and `writing` turns it into text again.
"""

from jmh_polars.formula.spec import Spec, parse_model

__all__ = ["Spec", "parse_model"]
