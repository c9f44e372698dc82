"""What the tests of heavy tasks run in the other process."""

import os
import time

import psutil


def chatter(database):
    for descriptor in (1, 2):
        os.write(descriptor, b"cannot read Roe.dcm\n")
    return os.getpid()


def allocate(database, size):
    return len(bytes(size))


def look_up(database, name):
    return {}[name]


def die(database):
    psutil.Process().kill()


def hang(database):
    time.sleep(500)
