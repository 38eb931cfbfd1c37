"""Work with sets of replications, written as sorted, disjoint spans that include their start but not their stop."""

from collections.abc import Sequence
from itertools import pairwise

Span = tuple[int, int]
Spans = Sequence[Sequence[int]]


def gaps(spans: Spans, count: int) -> tuple[Span, ...]:
    """Return the spans between 0 and `count` that these leave uncovered."""
    ends = [0, *(end for span in spans for end in span), count]
    return tuple((start, stop) for start, stop in zip(ends[::2], ends[1::2], strict=True) if start < stop)


def with_span(spans: Spans, new: Span) -> list[list[int]]:
    """Return the union of the spans and a new one."""
    merged: list[list[int]] = []
    for start, stop in sorted([*map(tuple, spans), new]):
        if merged and start <= merged[-1][1]:
            merged[-1][1] = max(merged[-1][1], stop)
        else:
            merged.append([start, stop])
    return merged


def without_span(spans: Spans, old: Span) -> list[list[int]]:
    """Return what is left of the spans when `old` is taken away."""
    parts = [part for start, stop in spans for part in ([start, min(stop, old[0])], [max(start, old[1]), stop])]
    return [part for part in parts if part[0] < part[1]]


def within(spans: Spans, outer: Span) -> list[Span]:
    """Return the intersection of the spans with `outer`."""
    parts = [(max(start, outer[0]), min(stop, outer[1])) for start, stop in spans]
    return [part for part in parts if part[0] < part[1]]


def split_at(spans: Spans, points: Sequence[int]) -> tuple[Span, ...]:
    """Cut the spans at these points, which are in order."""
    ends = ([start, *(point for point in points if start < point < stop), stop] for start, stop in spans)
    return tuple(part for own in ends for part in pairwise(own))


def split_at_multiples(spans: Spans, size: int) -> list[Span]:
    """Cut the spans at every multiple of `size`."""
    return [
        (max(start, boundary), min(stop, boundary + size))
        for start, stop in spans
        for boundary in range(start // size * size, stop, size)
    ]
