"""Submitting a study: check it, prepare its output once, and hand the scripts to sbatch."""

import os
import shlex
import shutil
import sys
from contextlib import redirect_stdout
from importlib.util import find_spec
from pathlib import Path

from parvarpro.errors import InputError
from parvarpro.parallel import launch
from parvarpro.parallel.group import Group
from parvarpro.parallel.petsc import HOW_TO_GET_PETSC
from parvarpro.study.run.progress import counted
from parvarpro.study.run.request import Request
from parvarpro.study.slurm import commands, directives
from parvarpro.study.slurm.commands import Job
from parvarpro.study.slurm.scripts import Scripts, shell_word
from parvarpro.study.slurm_settings import SlurmSettings
from parvarpro.study.spec.description import Description
from parvarpro.study.spec.given import UNCHECKED_REMEDY
from parvarpro.study.spec.preflight import examine
from parvarpro.study.spec.problems import Problems
from parvarpro.study.store.folder import Store
from parvarpro.study.store.manifest import Manifest
from parvarpro.user_code.modules import logging_modules

# In the environment these outrank a script's directives.
_OUTRANKING = {
    "time": ("SBATCH_TIMELIMIT",),
    "memory": ("SBATCH_MEM_PER_NODE", "SBATCH_MEM_PER_CPU"),
    "partition": ("SBATCH_PARTITION",),
    "account": ("SBATCH_ACCOUNT",),
}
_NEVER_PASSED = ("SIGNAL", "OPEN_MODE", "REQUEUE", "NO_REQUEUE", "ARRAY_INX", "WAIT")
_ABOUT_THE_CLUSTER = ("SLURM_CONF", "SLURM_CONF_SERVER", "SLURM_CLUSTERS", "SLURM_JWT", "SLURM_MPI_TYPE")


class Submission:
    """Making one checks everything and writes nothing. `assignments` are the `--set` options as they were typed."""

    def __init__(self, request: Request, assignments: list[str]) -> None:
        self._request, self._store = request, Store(request.output)
        description = Description(request.study, request.overrides)
        study = description.read()
        self._settings = settings = SlurmSettings.checked(study.slurm, "[slurm]")
        directives.check_extra(settings)
        tasks = directives.count_tasks(settings, request.ranks_per_case)
        self._check_backend()
        # A factory may print as it is imported, and standard output is for the script.
        with redirect_stdout(sys.stderr):
            problems = Problems(study.folder, description.functions.identified(Group()))
        with redirect_stdout(sys.stderr), logging_modules(description.functions.imported) as loaded:
            problems.import_functions(study)
            if not request.overwrite:
                problems.library.stored_checksums = self._store.continued_by(study)
            inputs, self.remarks = examine(study, problems, loaded)
        if doubts := problems.library.doubts(study):
            raise InputError(f"{doubts[0]} So a requeued job could not resume. {UNCHECKED_REMEDY}")
        if request.script:
            self.remarks.append(f"The job runs {request.script} up to its first run_study, and then that study alone.")
        self._store.refuse_to_write_over([*request.files, *inputs.paths])
        self.remarks += [f"{name}: {reading}" for name, reading in sorted(study.readings.items())]
        self._manifest = Manifest(study, study.case_ids())
        self._contents = self._store.preview(self._manifest, request.overwrite)

        shards = min(settings.shards, study.size)
        if shards < settings.shards:
            self.remarks.append(f"shards = {settings.shards} is more than there are cases, so it is taken as {shards}.")
        if settings.nodes and not (settings.tasks or settings.tasks_per_node) and tasks < 2 * settings.nodes:
            self.remarks.append(f"The job has only {tasks} rank(s). Set tasks or tasks_per_node to use all the cores.")
        name = directives.job_name(study.name)
        scripts = Scripts(settings, name, tasks, shards, self._store.output, request.run_arguments(assignments))
        self._runs = scripts.arrays(commands.largest_array()) if shards > 1 else [scripts.job()]
        self._merge = scripts.merge() if shards > 1 else None
        self._size = (f"{shards:,} shards of " if shards > 1 else "") + counted(tasks, "rank")

    @property
    def scripts(self) -> list[str]:
        return self._runs if self._merge is None else [*self._runs, self._merge]

    def _check_backend(self) -> None:
        """Without loading PETSc, which starts MPI: a login node may forbid that."""
        request, settings = self._request, self._settings
        if request.backend == "numpy" and request.ranks_per_case > 1:
            raise InputError("The numpy backend solves a case on one rank. Use the petsc backend for --ranks-per-case.")
        is_needed = request.backend == "petsc" or request.ranks_per_case > 1
        if is_needed and find_spec("petsc4py") is None and not (settings.modules or settings.setup):
            raise InputError(f"This job needs PETSc, but petsc4py is not installed. {HOW_TO_GET_PETSC}")

    def _environment(self) -> dict[str, str]:
        dropped = {f"SBATCH_{name}" for name in _NEVER_PASSED}
        dropped |= {name for key, names in _OUTRANKING.items() if getattr(self._settings, key) for name in names}
        # Our own defaults, which the ranks set again unless `setup` chooses otherwise.
        dropped |= launch.defaulted
        if "SLURM_JOB_ID" in os.environ:
            # Submitted from within another job, whose size and end the new one must not take for its own.
            inherited = {name for name in os.environ if name.startswith(("SLURM_", "SRUN_", "PMI_", "PMIX_"))}
            dropped |= inherited - set(_ABOUT_THE_CLUSTER)
        return {name: value for name, value in os.environ.items() if name not in dropped}

    def _is_done(self) -> bool:
        """Judged by the cases alone, since the folder of unmerged work may outlast them."""
        contents, retry = self._contents, self._request.retry_failed
        entries = contents.by_case(self._manifest)
        return all(entry and (entry.has_result or not retry) for entry in entries) and contents.is_merged(
            self._manifest
        )

    def submit(self) -> str:
        """Returns what to tell the user."""
        store, output = self._store, shell_word(self._request.output)
        if self._is_done():
            return f"Nothing to submit: every case is in {output}."
        if shutil.which("sbatch") is None:
            raise InputError(
                "sbatch is not on the PATH. Submit from a cluster's login node, print the script with --dry-run, "
                "or compute here with `parvarpro run`."
            )
        if not os.access(Path.cwd(), os.W_OK):
            raise InputError(f"The job cannot write its log in {Path.cwd()}. Submit from a folder of your own.")
        if self._request.overwrite:
            # Results are not given up for a job that SLURM will refuse.
            commands.check_acceptable(self._runs[0], self._environment())
        had_folder = store.folder.exists()
        self._prepare_output()
        jobs: list[Job] = []
        try:
            for script in self._runs:
                jobs.append(self._sbatch(script, after=[]))
            merge = self._merge and self._sbatch(self._merge, after=jobs)
        except InputError as error:
            if not jobs and not had_folder:
                store.withdraw()
            raise InputError(f"{error}{_withdraw(jobs)}") from None
        what = f"job {jobs[0]}" if merge is None else f"array {', '.join(map(str, jobs))} and merge job {merge}"
        return f"Submitted {what}: {self._size}. Follow it with `parvarpro status {output}`."

    def _prepare_output(self) -> None:
        try:
            contents = self._store.begin(self._manifest, None, self._request.overwrite)
            self.remarks += contents.remarks
            if self._request.retry_failed:
                self._store.reopen_failures(contents)
        finally:
            self._store.end()

    def _sbatch(self, script: str, after: list[Job]) -> Job:
        job, remark = commands.submit(script, self._environment(), after)
        self.remarks += [remark] * bool(remark)
        return job


def _withdraw(jobs: list[Job]) -> str:
    """Cancels a part of a study that was accepted before the rest was refused, and says so."""
    if not jobs:
        return ""
    try:
        commands.cancel(jobs)
    except commands.CommandFailed as error:
        command = "; ".join(shlex.join(job.cancellation) for job in jobs)
        return f"\nA part of the study is still queued ({error}). Withdraw it with `{command}`."
    return f"\nThe part that had been accepted, job {', '.join(map(str, jobs))}, is cancelled."
