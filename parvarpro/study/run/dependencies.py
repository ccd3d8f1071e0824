"""Keeping a run to one version of each module, although any rank may import one at any time."""

import hashlib
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from parvarpro.errors import InputError
from parvarpro.parallel.group import Group
from parvarpro.study.run.planning import Plan
from parvarpro.study.run.recorder import Recorder
from parvarpro.study.spec.definition import Case, Dependency
from parvarpro.study.spec.inputs import changed_during_the_run
from parvarpro.study.store import names
from parvarpro.user_code.modules import Module, package_versions

_DIGEST_BYTES = 16


class InputGuard:
    """One group's. `loaded` grows as this rank imports the user's modules."""

    def __init__(self, plan: Plan, loaded: list[Module], group: Group, recorder: Recorder, folder: Path) -> None:
        self._plan, self._loaded, self._group, self._recorder, self._folder = plan, loaded, group, recorder, folder
        self._known = set(plan.study.dependencies)
        self._seen, self._module_count, self._fault = 0, len(sys.modules), ""
        self._versions: dict[str, str] = dict(plan.provenance["versions"])

    def passes(self, case: Case) -> bool:
        """Whether what the group has computed may be stored. If not, the run is to stop. Collective."""
        new, self._seen = self._loaded[self._seen :], len(self._loaded)
        if self._group.any(bool(new)):
            new = list(dict.fromkeys(module for part in self._group.allgather(new) for module in part))
        if self._group.rank == 0:
            try:
                self._plan.inputs.require_unchanged(case)
                self._record(self._plan.inputs.modules(new))
            except InputError as error:
                self._fault = self._fault or str(error)
        self._recorder.error = self._recorder.error or self._fault or None
        return not self._group.broadcast(self._fault)

    def _record(self, modules: list[Dependency]) -> None:
        """Before any result that may depend on them."""
        for module in modules:
            self._require_the_only_version(module)
        facts: dict[str, Any] = {"dependencies": new} if (new := [m for m in modules if m not in self._known]) else {}
        if len(sys.modules) != self._module_count:
            self._module_count = len(sys.modules)
            if not (versions := package_versions()).keys() <= self._versions.keys():
                facts["versions"] = self._versions = versions | self._versions
        if facts:
            self._recorder.record_run(self._plan.provenance | facts)
            self._known.update(new)

    def _require_the_only_version(self, module: Dependency) -> None:
        """The first group to load a module leaves its checksum in a file, for the other groups and shards."""
        earlier = {each.checksum for each in self._plan.stored_dependencies if each.name == module.name}
        earlier = earlier or {each.checksum for each in self._known if each.path == module.path}
        if not earlier:
            digest = hashlib.blake2b(module.path.encode(errors="replace"), digest_size=_DIGEST_BYTES).hexdigest()
            with suppress(OSError), (self._folder / f"{names.MODULE}{digest}").open("a+") as claim:
                print(module.checksum, file=claim, flush=True)
                claim.seek(0)
                earlier = {claim.readline().strip()}
        if earlier and module.checksum not in earlier:
            raise changed_during_the_run(module.path)
