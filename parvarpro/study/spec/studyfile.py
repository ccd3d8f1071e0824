"""Reading a study file, with the changes that `--set` makes to it."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from parvarpro.errors import InputError
from parvarpro.files import read_text, split_source
from parvarpro.keys import show, suggestion
from parvarpro.study.settings import ARGUMENT_PREFIX, TABLES, OutputSettings, table_of
from parvarpro.study.slurm_settings import SlurmSettings
from parvarpro.study.spec import nesting
from parvarpro.study.spec.definition import Study
from parvarpro.study.spec.sweep import checked_value, flat_keys, parse_sweep, short_name

_SECTIONS = ("problem", "solver", "sweep", "output", "slurm")
#: A larger file is most likely data that were named by mistake.
_MOST_BYTES = 50_000_000
_MEGABYTE = 10**6
# Keys for which a list is one value, not a sweep.
_LIST_KEYS = (
    *("y0", "true_y", "size", "bounds", "x_bounds", "prior_mean", "prior_weight"),
    *("inputs", "angles", "unknown", "psf_names"),
)


class Origin(NamedTuple):
    """Where a study's tables come from."""

    #: What messages call it, and the study's name unless it has one.
    label: str
    name: str
    #: The folder that paths are relative to.
    folder: Path
    text: str


def parse_assignment(assignment: str) -> tuple[str, Any]:
    """KEY=VALUE, where VALUE is TOML, or else plain text."""
    name, equals, value = assignment.partition("=")
    if not equals or not name.strip():
        raise InputError(f"--set takes KEY=VALUE, as in --set lam=0.05, not {show(assignment)}.")
    try:
        return name.strip(), nesting.parse_toml(f"value = {value}", f"--set {name.strip()}")["value"]
    except InputError:
        raise
    except ValueError:
        if re.fullmatch(r"\s*[+-]?(\.\d+|\d+\.)([eE][+-]?\d+)?\s*", value):
            return name.strip(), float(value)
        # A shell strips the quotes from ["exact", "halving"].
        if value.startswith("[") and value.endswith("]") and "[" not in value[1:]:
            return name.strip(), [parse_assignment(f"_={entry.strip()}")[1] for entry in value[1:-1].split(",")]
        return name.strip(), value


def read_study(path: Path, overrides: Mapping[str, Any] | None = None) -> Study:
    """The study that a file describes, once `overrides` have replaced its values. Every key is checked."""
    if path.is_file() and path.stat().st_size > _MOST_BYTES:
        raise InputError(f"{path} is not a study file: it is larger than {_MOST_BYTES // _MEGABYTE} MB.")
    text = read_text(path)
    try:
        document = nesting.parse_toml(text, str(path))
    except InputError:
        raise
    except ValueError as error:
        hint = " Write the path with / or in 'single quotes'." if "\\" in str(error) or "hex" in str(error) else ""
        raise InputError(f"{path} is not valid TOML: {error}.{hint}") from None
    return study_of(document, Origin(str(path), path.stem, path.resolve().parent, text), overrides or {})


def study_of(document: dict[str, Any], origin: Origin, overrides: Mapping[str, Any]) -> Study:
    """The same for tables that have been parsed, and that are changed on the way."""
    try:
        _check_sections(document)
        for name, value in overrides.items():
            nesting.check_value(value, f"the override of {name}")
            _override(document, name, value, origin.folder)
        return _study(document, origin, overrides)
    except InputError as error:
        raise InputError(f"{origin.label}: {error}") from None


def _check_sections(document: dict[str, Any]) -> None:
    """Refuses unknown tables, and adds the missing ones as empty."""
    for name, value in document.items():
        if name in _SECTIONS and not isinstance(value, dict):
            raise InputError(f"{name} must be a table, written [{name}].")
        if name not in (*_SECTIONS, "name"):
            if table := table_of(name):
                raise InputError(f'the key "{name}" belongs in [{table}].')
            raise InputError(f'there is no table or key "{name}". {suggestion(name, (*_SECTIONS, "name"))}')
    for name in _SECTIONS:
        document.setdefault(name, {})
    if not isinstance(document["problem"].setdefault("args", {}), dict):
        raise InputError("args must be a table, written [problem.args].")


def _override(document: dict[str, Any], given: str, value: Any, folder: Path) -> None:
    """Sets one key. Several values, or a key that is already swept, go to the sweep unless a table is named."""
    arguments = document["problem"]["args"]
    sweep = document["sweep"] = flat_keys(document["sweep"], arguments)
    section, _, rest = given.partition(".")
    if given == "name":
        document["name"] = value
        return
    if section in ("output", "slurm") and rest:
        document[section][rest] = value
        return
    if section == "sweep" and rest.startswith(("zip.", "sample.")):
        group, _, inner = rest.partition(".")
        if not isinstance(sweep.setdefault(group, {}), dict):
            raise InputError(f"--set {given}: the study has several [[sweep.{group}]] tables. Change the file instead.")
        sweep[group][inner] = value
        return
    name = short_name(rest if section == "sweep" else given, arguments)
    table = table_of(name)
    if table is None:
        valid = [key for settings in TABLES.values() for key in settings.model_fields]
        raise InputError(f'--set {given}: there is no key "{name}". {suggestion(name, [*valid, *arguments])}')
    if section in ("problem", "solver") and section != table:
        raise InputError(f'--set {given}: the key "{name}" belongs in [{table}].')
    if name in ("data", "truth", "rows", "row_mask") and isinstance(value, str):
        # Typed in a shell, a path is likely meant from there.
        here = split_source(value)[0]
        value = str(Path.cwd() / value) if here.is_file() and not split_source(folder / value)[0].is_file() else value
    is_many = isinstance(value, list | dict | range) and name not in _LIST_KEYS and not name.startswith(ARGUMENT_PREFIX)
    if section == "sweep" or (name == short_name(given, arguments) and not rest and (name in sweep or is_many)):
        sweep[name] = value
        return
    sweep.pop(name, None)
    for joint in (sweep.get("zip"), sweep.get("sample")):
        tables = joint if isinstance(joint, list) else [joint]
        if any(name in flat_keys(each, arguments) for each in tables if isinstance(each, dict)):
            raise InputError(f"--set {given}: {name} is zipped or sampled in [sweep]. Change it there.")
    if name.startswith(ARGUMENT_PREFIX):
        arguments[name.removeprefix(ARGUMENT_PREFIX)] = value
    else:
        document[table][name] = value


def _study(document: dict[str, Any], origin: Origin, overrides: Mapping[str, Any]) -> Study:
    """Checks each table against its settings, and parts the fixed keys from the swept ones."""
    name = document.get("name", origin.name)
    if not isinstance(name, str) or "\0" in name:
        raise InputError(f"name = {show(name)} is not valid. It must be text in quotes.")
    arguments = document["problem"].pop("args")
    for table in TABLES:
        for key in document[table]:
            if (home := table_of(key)) not in (None, table):
                raise InputError(f'[{table}] has no key "{key}". It belongs in [{home}].')
    fixed: dict[str, Any] = {}
    for table in ("problem", "solver"):
        try:
            settings = TABLES[table].checked(document[table], f"[{table}]")
        except InputError as error:
            listed = [
                key for key, value in document[table].items() if isinstance(value, list) and f" {key} = " in str(error)
            ]
            raise InputError(
                f"{error} To try several values, put the key in [sweep]." if listed else str(error)
            ) from None
        fixed |= {key: getattr(settings, key) for key in document[table]}
    for key, value in arguments.items():
        fixed[ARGUMENT_PREFIX + key] = checked_value(ARGUMENT_PREFIX + key, value, "[problem.args]")
    SlurmSettings.checked(document["slurm"], "[slurm]")
    axes = parse_sweep(document["sweep"], arguments)
    swept = {key for axis in axes for key in axis.columns}
    return Study(
        name=name,
        folder=origin.folder,
        text=origin.text,
        overrides=[f"{key}={show(value)}" for key, value in overrides.items()],
        fixed={key: value for key, value in fixed.items() if key not in swept},
        axes=axes,
        output=OutputSettings.checked(document["output"], "[output]"),
        slurm=document["slurm"],
    )
