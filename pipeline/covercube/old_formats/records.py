"""Read the manifest, the ledger and the records of reconditioned summaries as formats 1 and 2 wrote them."""

from collections.abc import Mapping, Sequence
from typing import Any

from covercube.errors import listing
from covercube.plugins.traits import Traits


def upgraded_manifest(manifest: Mapping[str, Any]) -> dict[str, Any]:
    """Return the manifest with every key of the current format, and its study in the current notation."""
    # This imports SymPy, which opening a summary does not need.
    from covercube.old_formats.predictors import respelled

    study = respelled(manifest["study"], manifest["format"])
    if manifest["format"] < 3:
        # Format 1 has no hash of a function's syntax tree. Format 2 has it behind a slash, after other hashes.
        study["functions"] = {
            key: [name, reference, hashes.partition("/")[2], *arguments]
            for key, (name, reference, hashes, *arguments) in study["functions"].items()
        }
    defaults = {"counts": [], "replacing": [], "check_draws": {}, "has_old_files": False, "doubts": []}
    if "layout" not in manifest:
        # Format 1 has one file for each chunk.
        defaults["layout"] = {"chunk": manifest["chunk"], "shard": manifest.get("shard", 1)}
    upgraded = {**defaults, **manifest, "study": study}
    if manifest["format"] == 1:
        upgraded["format_1_methods"] = study["methods"]
    return upgraded


def upgraded_record(record: dict[str, Any], chunk: int) -> dict[str, Any]:
    """Return a cell's record from the ledger with the traits and the staged spans in each entry.

    Of a method's traits, formats 1 and 2 recorded only whether it gave limits. Format 2 staged whole chunks, which it
    listed under "parts". `chunk` is their length.
    """
    for entry in record.values():
        if entry.get("limits"):
            entry["traits"] = sorted({*entry.get("traits", []), *Traits.GIVES_LIMITS.names})
        for key, offset, length, numbers in entry.pop("parts", []):
            for first in (number * chunk for number in numbers):
                stops = [min(stop, first + chunk) for start, stop in entry["done"] if start <= first < stop]
                entry.setdefault("staged", []).extend([key, offset, length, first, stop, 2] for stop in stops)
    return record


def may_lack_traits(recorded: Traits) -> bool:
    """Return whether these are all the traits that format 1 or 2 could have recorded, so that there may be more."""
    return recorded in (Traits.NONE, Traits.GIVES_LIMITS)


def lacks_checksums(entry: Mapping[str, Any]) -> bool:
    """Return whether a ledger entry has replications without a checksum, as formats 1 and 2 wrote none."""
    return bool(entry.get("summed") != entry["done"])


def seeded_global_generators(entry: Mapping[str, Any]) -> bool:
    """Return whether the run that wrote a ledger entry seeded the global generators before calling a function.

    Formats 1 and 2 did not. Their entries are known by having no reference replications.
    """
    return "first" in entry


def may_omit_state(manifest: Mapping[str, Any]) -> bool:
    """Return whether the folder's reconditioned summaries are current without naming its state, as in format 2."""
    return bool(manifest["format"] < 3)


def unchecked_draws_notice(check_draws: Mapping[str, Any], stored_versions: Sequence[str], version: str) -> str:
    """Return the notice for extending a folder without check draws under another version of NumPy, or else ""."""
    if check_draws or not stored_versions or version in stored_versions:
        return ""
    return (
        f"The folder was run with NumPy {listing(stored_versions)} and has no check draws, so it cannot tell whether "
        f"NumPy {version} draws the same numbers."
    )
