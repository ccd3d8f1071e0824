"""A real one-node SLURM in a scratch folder, which touches nothing of any that the machine may have."""

import getpass
import os
import re
import shutil
import socket
import subprocess
import time
from contextlib import ExitStack, suppress

from tests.support import ENVIRONMENT

MAX_ARRAY_SIZE = 2
CPUS = 6


def wait_until(condition, explain=lambda: "", timeout=200):
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting\n{explain()}"
        time.sleep(0.2)
    return result


def _program(name):
    found = shutil.which(name, path=os.pathsep.join([ENVIRONMENT["PATH"], "/usr/sbin", "/usr/local/sbin"]))
    assert found, f"{name} is missing: apt-get install slurmctld slurmd slurm-client munge"
    return found


def _free_ports(address, count):
    with ExitStack() as stack:
        sockets = [stack.enter_context(socket.create_server((address, 0))) for _ in range(count)]
        return [each.getsockname()[1] for each in sockets]


class Cluster:
    def __init__(self, folder):
        self.folder, self._daemons = folder, []
        self.variables = {"SLURM_CONF": str(folder / "slurm.conf")}

    def _machines(self):
        """The lines of slurm.conf that say where the daemons are."""
        host = socket.gethostname().partition(".")[0]
        # Told not to listen everywhere, the daemons take the address of the host's name, as a rule a loopback one.
        address = socket.gethostbyname(socket.gethostname())
        controller_port, node_port = _free_ports(address, 2)
        return f"""
SlurmctldHost={host}({address})
SlurmctldPort={controller_port}
SlurmdPort={node_port}
NodeName={host} NodeAddr={address} CPUs={CPUS} RealMemory=8000
"""

    def _on(self, host=None):
        """The words that run a command on a node, by default the controller's."""
        return []

    def _start_nodes(self):
        self._start_daemon("slurmd", "-D")

    def _configure(self):
        folder, user = self.folder, getpass.getuser()
        (folder / "slurm.conf").write_text(f"""
ClusterName=test
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser={user}
SlurmdUser={user}
# A requeued job waits until its credential has expired.
AuthInfo=socket={folder}/munge.socket,cred_expire=5
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool-%n
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd-%n.pid
MailProg={_program("true")}
MpiDefault=none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0,sched_min_interval=0,bf_interval=1
SlurmdParameters=config_overrides
MaxArraySize={MAX_ARRAY_SIZE}
MinJobAge=3600
MessageTimeout=30
ReturnToService=2
PreemptType=preempt/partition_prio
PreemptMode=REQUEUE
{self._machines()}
PartitionName=main Nodes=ALL Default=YES PriorityTier=1
PartitionName=urgent Nodes=ALL PriorityTier=2 PreemptMode=OFF
""")
        # cgroup/v2 needs systemd. Before 24.05 cgroups cannot be turned off, but v1 does nothing unless it is used.
        version = tuple(map(int, re.search(r"(\d+)\.(\d+)", self.call(_program("slurmd"), "-V")).groups()))
        (folder / "cgroup.conf").write_text(f"CgroupPlugin={'disabled' if version >= (24, 5) else 'cgroup/v1'}\n")
        (folder / "plugstack.conf").touch()
        (folder / "state").mkdir()
        (folder / "munge.key").write_bytes(os.urandom(128))
        (folder / "munge.key").chmod(0o600)

    def _start_daemon(self, name, *arguments, host=None):
        with (self.folder / f"{name}-{host or 'main'}.out").open("a") as log:
            command, environment = [*self._on(host), _program(name), *arguments], ENVIRONMENT | self.variables
            streams = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
            self._daemons.append(subprocess.Popen(command, env=environment, cwd=self.folder, **streams))

    def start(self):
        self.folder.chmod(0o755)
        self._configure()
        files = [f"--{kind}-file={self.folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
        self._start_daemon("munged", "--foreground", "--force", f"--socket={self.folder}/munge.socket", *files)
        self._wait_for_start((self.folder / "munge.socket").exists)
        self._start_daemon("slurmctld", "-D")
        self._start_nodes()
        self._wait_for_start(lambda: self.call("sinfo", "-h", "-p", "main", "-o", "%T", check=False) == "idle")

    def _wait_for_start(self, is_ready):
        def check():
            assert all(daemon.poll() is None for daemon in self._daemons), self.logs()
            return is_ready()

        wait_until(check, self.logs, timeout=60)

    def stop(self):
        try:
            with suppress(subprocess.TimeoutExpired):
                if jobs := self.call("squeue", "-h", "-o", "%F", check=False).split():
                    self.call("scancel", *jobs, check=False)
                    wait_until(lambda: not self.call("squeue", "-h", check=False), self.logs, timeout=60)
        finally:
            for daemon in reversed(self._daemons):
                daemon.terminate()
                with suppress(subprocess.TimeoutExpired):
                    daemon.wait(timeout=15)
                daemon.kill()
                daemon.wait(timeout=15)

    def logs(self):
        return "\n".join(f"{path.name}:\n{path.read_text()[-3000:]}" for path in self.folder.glob("*.out"))

    def call(self, *command, check=True, cwd=None, env=None):
        environment = ENVIRONMENT | self.variables | (env or {})
        done = subprocess.run(
            [*self._on(), *map(str, command)], capture_output=True, text=True, timeout=60, env=environment, cwd=cwd
        )
        assert done.returncode == 0 or not check, f"{command}\n{done.stdout}\n{done.stderr}"
        return done.stdout.strip()

    def records(self, job):
        """scontrol's fields for a job, or for each task of an array."""
        blocks = re.split(r"^(?=JobId=)", self.call("scontrol", "show", "job", job), flags=re.MULTILINE)[1:]
        return [dict(reversed(re.findall(r"(\w+)=(\S*)", block))) for block in blocks]

    def wait(self, job):
        """The records of a job once it has left the queue."""
        number = str(job).partition("_")[0]
        wait_until(
            lambda: number not in self.call("squeue", "-h", "-o", "%F").split(),
            lambda: self.call("squeue", "-l") + "\n" + self.logs(),
        )
        return self.records(job)
