"""The functions that a formula may call, and the options that each takes."""

Option = float | str | bool | tuple[float, ...]

MAX_COLUMNS = 500
MAX_DEGREE = 10

ELEMENTWISE = ("I", "log", "log2", "log10", "log1p", "sqrt", "exp", "abs")
BASES = ("bs", "ns", "poly")
# Each function's options, in the order in which they may be given without a keyword (R's order).
FUNCTIONS: dict[str, tuple[str, ...]] = {
    "bs": ("df", "knots", "degree", "boundary_knots"),
    "ns": ("df", "knots", "boundary_knots"),
    "poly": ("degree", "raw"),
    "factor": ("reference",),
    "scale": (),
    "center": (),
    **dict.fromkeys(ELEMENTWISE, ()),
}
_R_SPELLINGS = {"Boundary.knots": "boundary_knots", "ref": "reference"}


def checked_options(function: str, given: list[tuple[str | None, Option]]) -> tuple[tuple[str, Option], ...]:
    """A call's options by name, or a ValueError that says what is wrong with them."""
    allowed = FUNCTIONS[function]
    options: dict[str, Option] = {}
    for position, (keyword, value) in enumerate(given):
        name = _R_SPELLINGS.get(keyword, keyword) if keyword else "".join(allowed[position : position + 1])
        if name not in allowed:
            takes = f"one column and the options {', '.join(allowed)}" if allowed else "one argument"
            raise ValueError(f"{function}() takes {takes}" + (f", not {keyword}." if keyword else "."))
        if name in options:
            raise ValueError(f"{function}() is given {name} twice.")
        options[name] = _checked(name, value)
    if function in ("bs", "ns"):
        _check_spline(function, options)
    return tuple(sorted(options.items()))


def _checked(name: str, value: Option) -> Option:
    if name in ("df", "degree"):
        limit = MAX_COLUMNS if name == "df" else MAX_DEGREE
        if not isinstance(value, float) or not value.is_integer() or not 1 <= value <= limit:
            raise ValueError(f"{name} must be a whole number from 1 to the limit of {limit}.")
        return int(value)
    if name == "knots":
        knots = (value,) if isinstance(value, float) else value
        if not isinstance(knots, tuple) or len(knots) > MAX_COLUMNS:
            raise ValueError(f"knots must be a list of at most {MAX_COLUMNS} numbers, such as [2, 5].")
        return tuple(sorted(knots))
    if name == "boundary_knots" and not (isinstance(value, tuple) and len(value) == 2 and value[0] < value[1]):
        raise ValueError("boundary_knots must be two rising numbers, such as [0, 18].")
    if name == "raw" and not isinstance(value, bool):
        raise ValueError("raw must be True or False.")
    if name == "reference" and isinstance(value, tuple):
        raise ValueError('reference must be one level, such as "Female" or 2.')
    return value


def _check_spline(function: str, options: dict) -> None:
    least = fewest_columns(function, options)
    if options.get("df", least) < least:
        raise ValueError(f"df must be at least the degree, {least}. Raise df or lower degree.")
    if "df" in options and "knots" in options and options["df"] != least + len(options["knots"]):
        raise ValueError("df and knots disagree about the number of columns. Give only one of them.")


def fewest_columns(function: str, options: dict) -> int:
    """How many columns a spline has without interior knots. Each knot adds one."""
    return options.get("degree", 3) if function == "bs" else 1
