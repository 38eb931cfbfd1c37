"""The columns of a data set that the checks may look at, including those that the model does not use."""

from collections.abc import Collection
from dataclasses import dataclass

from covercube.datafiles.source import CompleteRows, DataSource
from covercube.numerics.arrays import Arrays


@dataclass(frozen=True)
class DataColumns:
    """All that the data hold beside the response, in the rows that are fitted."""

    # The model's covariates.
    used: Arrays
    # The unused columns that could mark groups: those of labels or whole numbers.
    groups: Arrays
    # The unused columns that could measure time: those of numbers or dates.
    numeric: Arrays

    @classmethod
    def of(cls, source: DataSource, data: CompleteRows, outcomes: Collection[str] = ()) -> "DataColumns":
        """Collect the columns for the rows in `data`. Those named in `outcomes` are not covariates."""
        rows = data.row_numbers
        used = {name: column for name, column in data.columns.items() if name not in outcomes}
        return cls(used, source.other_groups(data.names, rows), source.other_amounts(data.names, rows))
