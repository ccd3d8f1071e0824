"""A PATH without SLURM, on which a test puts commands of its own, for faults that real daemons do not show at will."""

import shutil

from tests.support import in_process, start

BASH = shutil.which("bash")


class StandIns:
    def __init__(self, folder):
        self.folder, self.programs = folder, folder / "programs"
        self.programs.mkdir()
        # Open MPI looks for ssh even to start one process.
        for name in ("cat", "env", "ssh"):
            if found := shutil.which(name):
                (self.programs / name).symlink_to(found)
        self.variables = {"PATH": str(self.programs)}

    def add(self, name, body=""):
        """A command that notes its arguments, then runs these lines of bash."""
        path = self.programs / name
        path.write_text(f'#!{BASH}\necho "$*" >>"$0.calls"\n{body}\n')
        path.chmod(0o755)

    def calls(self, name):
        path = self.programs / f"{name}.calls"
        return path.read_text().splitlines() if path.exists() else []

    def parvarpro(self, *arguments, env=None, **options):
        return in_process(*arguments, cwd=self.folder, env=self.variables | (env or {}), **options)

    def start_job(self, *arguments, env=None, **options):
        """Runs the script that `submit` would hand to sbatch, as job 7."""
        script = self.folder / "job.sh"
        if not script.exists():
            script.write_text(self.parvarpro("submit", *arguments, "--dry-run").stdout, encoding="utf-8")
        variables = {**self.variables, "SLURM_JOB_ID": "7", "SLURM_NTASKS": "1", **(env or {})}
        return start(BASH, script, env=variables, **options)
