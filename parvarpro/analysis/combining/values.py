"""The value of every setting in every case of a study, whether it was swept, selected or fixed."""

import json
import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from parvarpro.analysis.cases import PAPERS_EPS_FACTOR, PAPERS_METHOD, UNSET, Cases
from parvarpro.errors import InputError
from parvarpro.variables import LONG_NAMES

#: The significant digits to which a sweep rounds its values.
_DIGITS = 12
#: What ran in a study from before these keys existed.
_BEFORE_THE_KEY = {"method": PAPERS_METHOD, "eps_factor": PAPERS_EPS_FACTOR}
#: Unless a study states these keys, its factory decides them, and not the defaults in the attribute `settings`.
_UP_TO_A_FACTORY = ("seed", "prior", "likelihood", "absolute_weights")
GROUP_DIM = re.compile(r"(zip|sample)\d*")


def plain(value: Any) -> Any:
    """A vector loses the NaN that pads it, and one with a single entry becomes that entry."""
    if not isinstance(value, list):
        return value
    entries = [plain(entry) for entry in value if not (isinstance(entry, float) and math.isnan(entry))]
    return entries[0] if len(entries) == 1 else entries


def label(value: Any) -> str:
    """The text by which values are matched. It is the one that a dataset has where words and numbers are mixed."""
    if isinstance(value, list):
        return f"[{', '.join(map(label, value))}]"
    if isinstance(value, float):
        return f"{value + 0.0:.{_DIGITS}g}"
    return UNSET if value is None else value if isinstance(value, str) else json.dumps(value, sort_keys=True)


class Study:
    """One of the datasets to combine. `number` counts them from 1, for messages."""

    def __init__(self, dataset: xr.Dataset, number: int) -> None:
        self.cases = cases = Cases(dataset)
        self.name = f"study {number}" + (f" ({dataset.attrs['name']})" if dataset.attrs.get("name") else "")
        if "parameter" not in dataset["y"].dims:
            raise InputError(f"One parameter is selected in {self.name}. Select it after combining.")
        if "settings" not in dataset.attrs:
            raise InputError(f"The attribute `settings` is missing in {self.name}, so its fixed keys are unknown.")
        self.swept = {dim: cases.keys_on(dim) for dim in cases.dims}
        columns = {key: values.tolist() for keys in self.swept.values() for key, values in keys.items()}
        columns |= {key: [value] for key, value in self._selected().items()}
        layout = self.attribute("study_layout", {})
        #: The keys that the study's author gave, as opposed to defaults.
        self.stated = {*columns, *layout.get("fixed", self.attribute("stated_keys", list(cases.settings)))}
        self.stated.update(key for axis in layout.get("axes", ()) for key in axis["columns"])
        self.has_factory = "factory" in columns or bool(cases.settings.get("factory"))
        unknown = set(_UP_TO_A_FACTORY if self.has_factory else ()) - self.stated
        fixed = {key: value for key, value in _BEFORE_THE_KEY.items() if key not in self.stated} | cases.settings
        columns = {key: [value] for key, value in fixed.items() if key not in unknown} | columns
        #: For each key, its values along its dimension, or its one value.
        self.values = {key: list(map(plain, values)) for key, values in columns.items()}
        self.checksums: dict[str, str] = self.attribute("input_checksums", {})

    def _selected(self) -> dict[str, Any]:
        """The keys of which one value was selected or assigned, which leaves a coordinate outside the sweep."""
        coords = self.cases.dataset.coords
        return {
            str(name).removesuffix("_value") if values.ndim else str(name): values.values.tolist()
            for name, values in coords.items()
            if all(dim == "parameter" or str(dim).endswith("_entry") for dim in values.dims)
            and not (name in LONG_NAMES or GROUP_DIM.fullmatch(str(name)) or f"{name}_value" in coords)
        }

    def attribute(self, name: str, default: Any) -> Any:
        """One that holds JSON of the default's type."""
        try:
            value = json.loads(self.cases.dataset.attrs.get(name, json.dumps(default)))
        except (TypeError, ValueError, RecursionError):
            value = None
        if not isinstance(value, type(default)):
            raise InputError(f"The attribute `{name}` of {self.name} is damaged.")
        return value

    def rename_inputs(self, names: Mapping[str, str]) -> None:
        """Calls each file and function by the name that `names` has for its checksum."""
        new = {old: names[checksum] for old, checksum in self.checksums.items()}

        def renamed(value: Any) -> Any:
            if isinstance(value, list):
                return list(map(renamed, value))
            return new.get(value, value) if isinstance(value, str) else value

        self.values = {key: renamed(values) for key, values in self.values.items()}

    def labels(self, key: str) -> np.ndarray:
        """The label of a key's value in each case."""
        dim = next((dim for dim, keys in self.swept.items() if key in keys), None)
        positions = self.cases.position(dim) if dim else np.zeros(self.cases.count, dtype=int)
        return np.array(list(map(label, self.values[key])), dtype=object)[positions]
