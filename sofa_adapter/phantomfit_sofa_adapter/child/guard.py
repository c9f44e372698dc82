"""Runs a command, and kills it with all that it started when standard input closes.

Whoever starts this holds the other end of that pipe, so the command cannot outlive them, however
they die. Usage: guard.py FOLDER COMMAND...; prints the command's exit status.
"""

import os
import resource
import shutil
import signal
import subprocess
import sys
import threading


def _watch(folder: str) -> None:
    while os.read(0, 1):
        pass
    # Nobody else is left to remove the trial's folder.
    shutil.rmtree(folder, ignore_errors=True)
    os.killpg(0, signal.SIGKILL)


def main() -> None:
    folder, *command = sys.argv[1:]
    threading.Thread(target=_watch, args=[folder], daemon=True).start()
    # A core dump would hold the anatomy, and can be as large as the memory cap.
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    with open(f"{folder}/log.txt", "ab") as output:  # noqa: PTH123 (pathlib doubles this script's start-up)
        try:
            status = subprocess.call(
                command, stdin=subprocess.DEVNULL, stdout=output, stderr=output
            )
        except OSError as error:
            output.write(f"cannot run {command[0]}: {error.strerror}\n".encode())
            status = 127
    print(status, flush=True)
    os.killpg(0, signal.SIGKILL)


if __name__ == "__main__":
    main()
