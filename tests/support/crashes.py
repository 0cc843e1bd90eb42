"""What a killed process leaves on the disk, for each moment at which it could be killed.

Python announces every file operation to audit hooks. A kill leaves the disk as it was just before
one of them, so `snapshots` copies the folder there. `killed_at` really kills, to check that.
"""

import contextlib
import os
import shutil
import signal
import sys

CHANGES = {"os.rename", "os.remove", "os.rmdir", "os.mkdir", "os.link", "os.chmod", "os.truncate"}
_watchers = []


def _on_event(event, arguments):
    is_write = (
        event == "open"
        and isinstance(arguments[2], int)
        and arguments[2] & (os.O_WRONLY | os.O_RDWR)
    )
    if _watchers and (is_write or event in CHANGES):
        watcher = _watchers.pop()  # its own file operations do not count
        try:
            watcher(event, arguments)
        finally:
            _watchers.append(watcher)


sys.addaudithook(_on_event)


@contextlib.contextmanager
def before_each_operation(watcher):
    _watchers.append(watcher)
    try:
        yield
    finally:
        _watchers.clear()


def listing(folder, ignored):
    """Each file's identity. A draft counts as one thing, since nothing reads what is in it."""
    found = set()
    for parent, folders, files in os.walk(folder):
        drafts = [name for name in folders if name.startswith((".saving-", ".partial-"))]
        found |= {(parent, "draft") for _ in drafts}
        folders[:] = [name for name in folders if name not in (*drafts, "cache", "logs", ignored)]
        for name in files:
            if not name.endswith((".lock", ".link", ".partial")):
                status = os.stat(os.path.join(parent, name))  # noqa: PTH116, PTH118
                found.add((parent, name, status.st_ino, status.st_size))
    return frozenset(found)


def snapshots(work, folder, into, ignored=None):
    """Run `work`. Returns how many operations it made, and a copy of each state of `folder`."""
    states, count = {}, 0

    def copy_if_new(*_):
        nonlocal count
        count += 1
        if (state := listing(folder, ignored)) not in states:
            skipped = shutil.ignore_patterns("cache", "logs")
            states[state] = shutil.copytree(folder, into / str(count), ignore=skipped)

    with before_each_operation(copy_if_new):
        work()
    copy_if_new()
    return count, list(states.values())


def killed_at(work, operation, number=signal.SIGKILL):
    """Run `work` in a fork that gets a signal just before that operation. Returns its exit code."""
    child = os.fork()
    if child == 0:
        counter = iter(range(1, 10**9))
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        try:
            with before_each_operation(
                lambda *_: next(counter) == operation and signal.raise_signal(number)
            ):
                work()
        finally:
            os._exit(0)
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
