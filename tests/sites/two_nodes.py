"""A real SLURM with a node on each of the two hosts, and its controller on the first."""

from tests.sites.hosts import ADDRESSES, NAMES
from tests.study.slurm.cluster import CPUS, Cluster

GRACE_SECONDS = 120


class TwoNodes(Cluster):
    """Jobs in the partition `gentle` are preempted with a grace time, and cancelled unless they requeue themselves."""

    def __init__(self, folder, hosts):
        super().__init__(folder)
        self._hosts = hosts

    def _machines(self):
        nodes = [f"NodeName={name} NodeAddr={ADDRESSES[name]} CPUs={CPUS} RealMemory=8000" for name in NAMES]
        return "\n".join(
            [
                f"SlurmctldHost={NAMES[0]}({ADDRESSES[NAMES[0]]})",
                # PMIx keeps files there under names that are the same on every node.
                f"TmpFS={self._hosts.private}",
                # A rank that waits for a dead one takes no notice of SIGTERM.
                "KillWait=3",
                *nodes,
                f"PartitionName=gentle Nodes=ALL PriorityTier=1 PreemptMode=CANCEL GraceTime={GRACE_SECONDS}",
            ]
        )

    def _on(self, host=None):
        return self._hosts.on(host or NAMES[0])

    def _start_nodes(self):
        for name in NAMES:
            self._start_daemon("slurmd", "-D", host=name)

    def lose_the_second_node(self):
        """Everything on it dies at once. The controller is told, as it would notice only after SlurmdTimeout."""
        self._hosts.kill_processes(NAMES[1])
        self._daemons.pop().wait(timeout=30)
        self.call("scontrol", "update", f"NodeName={NAMES[1]}", "State=DOWN", "Reason=dead")

    def reboot_the_second_node(self):
        """Its disk still holds the files of the steps that died."""
        self._start_daemon("slurmd", "-D", "-c", host=NAMES[1])
        self.call("scontrol", "update", f"NodeName={NAMES[1]}", "State=RESUME", check=False)
