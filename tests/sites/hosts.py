"""Two hosts on this machine: network namespaces with names of their own, joined by a link that leads nowhere else.

Each is kept by a process that reads a pipe from this one, and goes with its last process. None has a name to remove.
"""

import json
import os
import shlex
import shutil
import subprocess
import time
from contextlib import suppress
from functools import cache

import psutil

from tests.support import BIN, ENVIRONMENT, MPIEXEC, finish, start

# From the range that RFC 5737 reserves for documentation.
ADDRESSES = {"east": "192.0.2.1", "west": "192.0.2.2"}
NAMES = tuple(ADDRESSES)
_PATH = os.pathsep.join([ENVIRONMENT["PATH"], "/usr/sbin", "/sbin"])
_KINDS = ["--net", "--uts", "--mount", "--ipc"]
_UNSHARE = ["unshare", *_KINDS]


def _call(*command):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=30, env={"PATH": _PATH})
    assert done.returncode == 0, f"{command}: {done.stderr}"
    return done.stdout


def obstacle():
    """Why no hosts can be made here, or None."""
    if missing := [name for name in ("ip", "unshare", "nsenter") if not shutil.which(name, path=_PATH)]:
        return f"two hosts need {', '.join(missing)}, from iproute2 and util-linux"
    try:
        _call(*_UNSHARE, "ip", "link", "add", "one", "type", "veth", "peer", "name", "other")
    except AssertionError as error:
        return f"network namespaces cannot be made, which takes root: {error}"
    return None


@cache
def is_open_mpi():
    return "hydra" not in finish(start(MPIEXEC, "--version")).stdout.lower()


class Hosts:
    """They share all files, except those in `private`, which stands for a node's own disk."""

    def __init__(self, folder):
        self.private, self._folder, self._keepers = folder / "private", folder, {}

    def __enter__(self):
        try:
            self._make()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        for name, keeper in self._keepers.items():
            if keeper.poll() is None:
                self.kill_processes(name)
            keeper.communicate(timeout=30)

    def _make(self):
        self.private.mkdir()
        table = self._folder / "hosts"
        table.write_text("127.0.0.1 localhost\n" + "".join(f"{ADDRESSES[name]} {name}\n" for name in NAMES))
        for name in NAMES:
            command = [*_UNSHARE, "sh", "-c", f"echo {name} >/proc/sys/kernel/hostname && echo made && exec cat"]
            # In a session of its own, so that it outlives Ctrl-C and the host can still be cleared.
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
            self._keepers[name] = subprocess.Popen(command, start_new_session=True, **pipes)
            assert self._keepers[name].stdout.readline() == b"made\n"
        first, second = (keeper.pid for keeper in self._keepers.values())
        _call("ip", "link", "add", "link0", "netns", first, "type", "veth", "peer", "name", "link0", "netns", second)
        for name in NAMES:
            for line in (
                f"mount --bind {shlex.quote(str(table))} /etc/hosts",
                f"mount -t tmpfs none {shlex.quote(str(self.private))}",
                "mount -t tmpfs none /dev/shm",
                # MPI libraries look there for the network's devices.
                "mount -t sysfs none /sys",
                f"ip address add {ADDRESSES[name]}/24 dev link0",
                "ip link set lo up",
                "ip link set link0 up",
            ):
                _call(*self.on(name), *shlex.split(line))
        # UCX passes over a link until the kernel reports it as running.
        deadline = time.monotonic() + 30
        while not all(self._is_linked(name) for name in NAMES):
            assert time.monotonic() < deadline
            time.sleep(0.1)
        self._write_remote_shell()

    def _is_linked(self, name):
        return json.loads(_call(*self.on(name), "ip", "-json", "link", "show", "link0"))[0]["operstate"] == "UP"

    def _write_remote_shell(self):
        """What the launchers call in place of ssh."""
        branches = "".join(f'{name}) exec {shlex.join(self.on(name))} sh -c "$*" ;;\n' for name in NAMES)
        self._shell = self._folder / "remote-shell"
        self._shell.write_text(
            f'#!/bin/sh\n[ "$1" = -x ] && shift\nhost=$1\nshift\ncase $host in\n{branches}esac\nexit 255\n'
        )
        self._shell.chmod(0o755)

    def on(self, name):
        """The words that run a command on that host, in the folder that it is started in."""
        target = ["nsenter", f"--target={self._keepers[name].pid}", *_KINDS]
        # Entering a mount namespace leads to its root folder.
        return ["sh", "-c", f'exec {shlex.join(target)} env --chdir="$PWD" "$@"', "-"]

    def kill_processes(self, name):
        """Ends what runs on a host, as a power cut would. Only this object's commands can have got in there."""
        keeper = self._keepers[name].pid
        namespace = os.readlink(f"/proc/{keeper}/ns/net")
        assert namespace != os.readlink("/proc/self/ns/net")
        for process in psutil.process_iter():
            with suppress(OSError, psutil.Error):
                if process.pid != keeper and os.readlink(f"/proc/{process.pid}/ns/net") == namespace:
                    process.kill()

    def mpiexec(self, ranks):
        """The launcher's words. Ranks go to the hosts in turn, so that every group of several spans both."""
        if is_open_mpi():
            # The first name of the agent is that of version 4, and the second of version 5.
            agents = [
                f"{prefix}_MCA_plm_{kind}_agent={self._shell}" for prefix, kind in (("OMPI", "rsh"), ("PRTE", "ssh"))
            ]
            placing = ["--host", ",".join(f"{name}:{ranks}" for name in NAMES), "--map-by", "node"]
            # By name, since Open MPI takes a path for the folder in which its daemons lie too.
            return [*self.on(NAMES[0]), *agents, "mpiexec", *placing, "--bind-to", "none", "-n", ranks]
        placing = ["-launcher", "ssh", "-launcher-exec", self._shell, "-hosts", ",".join(NAMES)]
        return [*self.on(NAMES[0]), MPIEXEC, *placing, "-n", ranks]

    def parvarpro(self, *arguments, ranks=2, expect=0, timeout=120, **options):
        return finish(start(*self.mpiexec(ranks), BIN / "parvarpro", *arguments, **options), expect, timeout)
