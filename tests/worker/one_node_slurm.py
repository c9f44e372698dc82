"""Debian's Slurm as a cluster of one node, on loopback, with everything in one temporary folder."""

import getpass
import os
import shutil
import socket
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

from tests.services import free_port, wait_for

PATH = f"{os.environ['PATH']}:/usr/sbin"
PROGRAMS = ("munged", "slurmctld", "slurmd", "sbatch")

CONFIGURATION = """\
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={controller_port}
SlurmdPort={node_port}
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthType=auth/munge
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0
SlurmdParameters=config_overrides
MessageTimeout=60
ReturnToService=2
NodeName=node NodeHostname={host} NodeAddr=127.0.0.1 CPUs=4 RealMemory=4000
PartitionName=main Nodes=node Default=YES State=UP
"""


def missing_programs():
    return [name for name in PROGRAMS if not shutil.which(name, path=PATH)]


@contextmanager
def one_node_slurm():
    """Gives the environment that points Slurm's commands at this cluster."""
    folder = Path(tempfile.mkdtemp(prefix="slurm-"))
    for name in ("state", "spool"):
        (folder / name).mkdir()
    (folder / "munge.key").write_bytes(os.urandom(128))
    (folder / "munge.key").chmod(0o600)
    (folder / "slurm.conf").write_text(
        CONFIGURATION.format(
            host=socket.gethostname().partition(".")[0],
            controller_port=free_port(),
            node_port=free_port(),
            user=getpass.getuser(),
            folder=folder,
        )
    )
    env = {"SLURM_CONF": str(folder / "slurm.conf"), "PATH": PATH}
    daemons = []

    def start(*command):
        with (folder / f"{command[0]}.log").open("w") as log:
            daemons.append(subprocess.Popen(command, env=env, stdout=log, stderr=log, cwd=folder))

    def ask(*command):
        assert all(daemon.poll() is None for daemon in daemons), "a Slurm daemon has ended"
        return subprocess.run(command, env=env, capture_output=True, text=True).stdout.strip()

    try:
        files = {"socket": "socket", "key-file": "key", "pid-file": "pid", "seed-file": "seed"}
        start("munged", "-F", "-f", *(f"--{k}={folder}/munge.{v}" for k, v in files.items()))
        wait_for((folder / "munge.socket").exists, "munged")
        start("slurmctld", "-D")
        start("slurmd", "-D", "-N", "node")
        wait_for(lambda: ask("sinfo", "-h", "-o", "%t") == "idle", "the node", pause=0.5)
        yield env
    finally:
        try:
            ask("scancel", "--partition=main")
            wait_for(lambda: not ask("squeue", "-h"), "the jobs to end", pause=0.5)
        finally:
            for daemon in reversed(daemons):
                daemon.terminate()
                daemon.wait()
            for log in folder.glob("*.log"):
                print(f"--- {log.name}\n{log.read_text(encoding='utf-8')[-3000:]}")
            shutil.rmtree(folder)
