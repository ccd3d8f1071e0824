"""What the stored results say about their study: enough to lay out the dataset without the study file or its inputs."""

import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from parvarpro.errors import InputError
from parvarpro.keys import IN_MEMORY
from parvarpro.migrations import FORMAT_VERSION
from parvarpro.study.settings import ARGUMENT_PREFIX, FUNCTION_KEYS, TABLES, OutputSettings, table_of
from parvarpro.study.spec.definition import FILE_KEYS, Study
from parvarpro.study.spec.given import UNCHECKED
from parvarpro.study.spec.rows import ROW, RowGrid
from parvarpro.study.spec.sweep import Axis, label

# A message lists this many values, and counts the rest.
_MOST_LISTED = 6
# Keys of [output] that are stored only if set, so that the layout of an earlier study stays as it was.
_LATER_KEYS = ("samples", "record")


def require_known_format(version: Any, path: Path) -> None:
    """Refuses results that a later release wrote."""
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, from a newer parvarpro; this one reads up to version "
            f"{FORMAT_VERSION}. Upgrade parvarpro."
        )


@dataclass
class Manifest:
    """A study, with the identities of its cases in order."""

    study: Study
    case_ids: list[bytes]

    def layout(self) -> str:
        study = self.study
        axes, rows = (study.axes[:-1], {"rows": study.rows.stored()}) if study.rows else (study.axes, {})
        return json.dumps(
            {
                "fixed": study.fixed,
                "axes": [{"dimension": axis.dimension, "columns": axis.columns} for axis in axes],
                "output": study.output.model_dump(
                    exclude={key for key in _LATER_KEYS if not getattr(study.output, key)}
                ),
                **rows,
                **({} if study.has_former_defaults else {"defaults": FORMAT_VERSION}),
            }
        )

    def attributes(self) -> dict[str, Any]:
        study = self.study
        return {
            "format_version": FORMAT_VERSION,
            "name": study.name,
            "study": study.text,
            "study_overrides": json.dumps(study.overrides),
            "study_layout": self.layout(),
            "input_checksums": json.dumps(study.checksums),
        }

    @classmethod
    def from_attributes(cls, attributes: dict[str, Any], case_ids: list[bytes]) -> "Manifest":
        layout = json.loads(attributes["study_layout"])
        study = Study(
            name=attributes["name"],
            folder=Path(),
            text=attributes["study"],
            overrides=json.loads(attributes["study_overrides"]),
            fixed={key: _restored(key, value) for key, value in layout["fixed"].items()},
            axes=[
                Axis(
                    axis["dimension"],
                    {key: [_restored(key, v) for v in values] for key, values in axis["columns"].items()},
                )
                for axis in layout["axes"]
            ],
            output=OutputSettings(**layout["output"]),
            checksums=json.loads(attributes["input_checksums"]),
            has_former_defaults="defaults" not in layout,
        )
        if "rows" in layout:
            study.rows = RowGrid.restored(layout["rows"])
            study.axes.append(study.rows.axis())
        return cls(study, case_ids)

    def differences(self, new: Study) -> list[str]:
        """The settings of the stored study that the new one no longer has."""
        old, found = replace(self.study, implied=new.implied), []
        for key in dict.fromkeys([*old.keys, *new.keys]):
            if key == ROW:
                if dropped := len(set(old.values_of(ROW)).difference(new.values_of(ROW))):
                    found.append(f"{dropped:,} of the stored rows are now masked, empty or missing")
                continue
            before, after = (
                {study.identity(key, value): value for value in study.values_of(key)}
                or {None: (new.implied | new.former_values).get(key, _default(key))}
                for study in (old, new)
            )
            if lost := [value for identity, value in before.items() if identity not in after]:
                if key in (*FILE_KEYS, *FUNCTION_KEYS) and any(value in after.values() for value in lost):
                    found.append(self.change(key, lost, new))
                else:
                    found.append(f"{key}: stored with {_listed(lost)}, now {_listed(list(after.values()))}")
        return found or ["the zipped or sampled values are combined differently"]

    def change(self, key: str, names: list[Any], new: Study) -> str:
        """What is to be said of files or functions that the new study has with other checksums."""
        name = str(names[0])
        before, after = self.study.checksums.get(name, ""), new.checksums.get(name, "")
        if before.startswith(UNCHECKED) or after.startswith(UNCHECKED):
            return f"{key}: there is no telling whether {_listed(names)} has changed"
        if name.startswith(f"{IN_MEMORY}:"):
            return f"{key}: {_listed(names)} has changed, or a function or a value that it uses has"
        cause = "are now read from other columns" if after.startswith(f"{before}:") else "have changed"
        return f"{key}: the contents of {_listed(names)} {cause}"


def _restored(key: str, value: Any) -> Any:
    """JSON turns the tuples of settings into lists."""
    if isinstance(value, list) and not key.startswith(ARGUMENT_PREFIX):
        return tuple(_restored(key, entry) for entry in value)
    return value


def _default(key: str) -> Any:
    """A key's default; a factory's arguments have none that is known here."""
    return None if key.startswith(ARGUMENT_PREFIX) else TABLES[str(table_of(key))].model_fields[key].default


def _listed(values: list[Any]) -> str:
    """The first few values, as words of a message."""
    shown = ["no value" if value is None else label(value) for value in values[:_MOST_LISTED]]
    return ", ".join(shown) + (f" and {len(values) - _MOST_LISTED:,} more" if len(values) > _MOST_LISTED else "")
