"""How a fit, or a method that rests on it, has ended."""

from enum import IntEnum


class Status(IntEnum):
    """In order of seriousness. docs/methods.md says what each means."""

    OK = 0
    FALLBACK = 1
    BOUNDARY = 2
    FAILED = 3


# Compiled code uses plain integers.
OK = int(Status.OK)
BOUNDARY = int(Status.BOUNDARY)
FAILED = int(Status.FAILED)
