"""The public Study."""

import hashlib
import json
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from covercube.errors import InputError, located, shown, suggest
from covercube.old_formats.predictors import respelled
from covercube.plugins.languages import is_file_reference
from covercube.study import catalogue
from covercube.study.catalogue import Document
from covercube.study.identity import identity
from covercube.study.keys import StudyFile
from covercube.study.model import Model
from covercube.study.resolve import resolve
from covercube_storage.errors import Damaged, Failed, Refused
from covercube_storage.folder import STUDY, Folder

_CONDITIONS = ("edges", "given", "like")


class Study:
    """A checked study. The keywords are the keys of a study file; see docs/study-file.md.

    Here `model` may also be a Model or a simulator, and a method or an ancillary may be a function.
    """

    def __init__(
        self,
        *,
        model: str | os.PathLike[str] | Model | Mapping[str, Any] | Callable[..., Any],
        replications: int | Mapping[str, float],
        grid: Mapping[str, Any] | None = None,
        methods: Sequence[str | Callable[..., Any]] | Mapping[str, Any] | None = None,
        **keys: Any,
    ) -> None:
        self._read(Document({"model": model, "grid": grid, "replications": replications, "methods": methods, **keys}))

    def _read(self, document: Document) -> None:
        self._document = document
        with located(document.name):
            self._spec = resolve(document)

    @classmethod
    def _of(cls, document: Document) -> "Study":
        study = cls.__new__(cls)
        study._read(document)
        return study

    @classmethod
    def load(cls, name: str | os.PathLike[str], changes: Mapping[str, Any] | None = None) -> "Study":
        """A built-in study by name, or a .toml file. `changes` are as for `replace`, and may have dotted keys."""
        document = catalogue.read(name, "study")
        if Path(document.name).name == STUDY:
            document = _as_stored(document)
        return cls._of(_changed(document, changes or {}))

    def replace(self, **changes: Any) -> "Study":
        """A study with other values for some keys, settings or grid axes. A list sweeps a setting."""
        return self._of(_changed(self._document, changes))

    def to_toml(self) -> str:
        """The text of a study file with every default filled in."""
        return self._spec.to_toml()

    @property
    def name(self) -> str:
        """The file's name without its ending, which is also the default folder's.

        A study without a file is named after what it simulates, so that two such do not meet in one folder.
        Its own methods count too: a folder cannot grow without all of them, and an earlier one may be gone.
        """
        parts: list[Any] = [identity(self._spec), sorted(self._spec.own_methods)]
        parts += filter(None, [self._spec.scenarios, self._spec.labels])
        mark = hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:8]
        return Path(self._document.name).stem or f"study-{mark}"

    @property
    def title(self) -> str:
        return self._spec.title

    @property
    def seed(self) -> int:
        return self._spec.seed

    @property
    def replications(self) -> int:
        """Per cell. With a target for the Monte Carlo error, the count with which each starts."""
        return self._spec.replications

    @property
    def methods(self) -> list[str]:
        return list(self._spec.methods)

    @property
    def levels(self) -> list[float]:
        return list(self._spec.levels)

    @property
    def grid(self) -> dict[str, list[Any]]:
        return {name: list(values) for name, values in self._spec.grid.items()}

    @property
    def settings(self) -> dict[str, Any]:
        return dict(self._spec.settings)

    def __repr__(self) -> str:
        size = f"{self._spec.cell_count:,} cells × {self.replications:,} replications"
        return f"<Study {self.title!r}: {size} of {', '.join(self.methods)}>"


def as_study(study: Study | str | os.PathLike[str]) -> Study:
    return study if isinstance(study, Study) else Study.load(study)


def _as_stored(document: Document) -> Document:
    """The study.toml of a results folder means what it meant in that folder's format."""
    try:
        manifest = Folder(document.folder).manifest()
    except (Damaged, Failed, Refused):
        # A run into that folder says what is wrong with it.
        return document
    with located(document.name):
        return replace(document, tables=respelled(document.tables, manifest["format"])) if manifest else document


def _changed(document: Document, changes: Mapping[str, Any]) -> Document:
    with located(document.name):
        tables = catalogue.as_toml_value(document.tables)
        for key, value in catalogue.as_toml_value(changes).items():
            *sections, name = key.split(".")
            value = _anchored(value, key)
            is_symbol = name in (*_section(tables, ["grid"]), *_section(tables, ["settings"]))
            if key == "scenario" and not is_symbol and not _holds_tables(value):
                value = _chosen_scenarios(tables.get("scenario", []), value)
            elif not sections and (name not in StudyFile.model_fields or (is_symbol and name in ("scenario", "truth"))):
                is_vector = isinstance(tables["settings"].get(name), list)
                swept = (isinstance(value, list | dict) and not is_vector) or name in ("theta", "n", *tables["grid"])
                sections = ["grid" if swept else "settings"]
                if not swept and _is_in_every_scenario(name, tables.get("scenario")):
                    raise InputError(
                        f'every scenario sets "{name}", so a setting would change nothing. Change it there.'
                    )
            # A value moves between the two tables, and one way to condition takes the place of another.
            if sections and sections[0] in ("grid", "settings") and name != "theta":
                _section(tables, ["settings" if sections[0] == "grid" else "grid"]).pop(name, None)
            if sections == ["ancillary"] and name in _CONDITIONS:
                for rival in _CONDITIONS:
                    _section(tables, sections).pop(rival, None)
            _section(tables, sections)[name] = value
    return Document(tables, document.name, document.folder)


def _is_in_every_scenario(name: str, scenarios: Any) -> bool:
    is_list = isinstance(scenarios, list) and bool(scenarios) and _holds_tables(scenarios)
    return is_list and all(name in one.get("settings", {}) for one in scenarios)


def _holds_tables(value: Any) -> bool:
    return isinstance(value, dict) or (isinstance(value, list) and all(isinstance(entry, dict) for entry in value))


def _chosen_scenarios(scenarios: Any, labels: Any) -> list[Any]:
    by_label = {one.get("label"): one for one in scenarios if isinstance(one, dict)}
    wanted = [shown(label) for label in (labels if isinstance(labels, list) else [labels])]
    if unknown := [label for label in wanted if label not in by_label]:
        raise InputError(f'there is no scenario "{unknown[0]}". {suggest(unknown[0], list(map(str, by_label)))}')
    return [by_label[label] for label in wanted]


def _anchored(value: Any, key: str) -> Any:
    """A path in a change starts from the working folder, not from the study's."""
    if isinstance(value, dict):
        return {name: _anchored(entry, name) for name, entry in value.items()}
    if isinstance(value, list):
        return [_anchored(entry, key) for entry in value]
    is_path = isinstance(value, str) and (
        key.endswith(("file", "like")) or is_file_reference(value) or value.lower().endswith(".toml")
    )
    return os.path.abspath(os.path.expanduser(value)) if is_path and key != "title" else value


def _section(tables: dict[str, Any], path: Sequence[str]) -> dict[str, Any]:
    for key in path:
        tables = tables.setdefault(key, {})
        if not isinstance(tables, dict):
            raise InputError(f'"{key}" is not a table here, so no key inside it can be set. Set it whole.')
    return tables
