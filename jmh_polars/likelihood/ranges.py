"""The kinds of parameter. Its kind, and never its name, says how a parameter's limits and tests are made."""

from enum import IntEnum


class Range(IntEnum):
    COEFFICIENT = 0  # any number, of which zero means no effect
    UNTESTED = 1  # any number, of which zero means nothing
    POSITIVE = 2  # such as a variance. Zero is the edge of this and the next, and infinity that of the last
    SHARE = 3
    CORRELATION = 4
    DEGREES_OF_FREEDOM = 5
