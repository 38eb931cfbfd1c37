"""Running a study: blocks, the fan-out over Dask, and the upkeep of a results folder."""
