"""The process of one stage. Its input is one line of briefing, and the end of that stops it."""

import json
import os
import signal
import sys
import threading
import time
import traceback

import harmless
import headline
import parking
from plan import SECONDS_TO_END
from rig import NotTried, Rig, eventually
from worker import GRACE

STAGES = {
    "machine": harmless.machine,
    "frameworks": harmless.frameworks,
    "rules": harmless.rules,
    "parking": parking.parking,
    "headline": headline.headline,
    "allocations": parking.allocations,
    "selftest": parking.selftest,
    "deaths": parking.deaths,
}


def await_stop():
    """It also ends a stage whose guard has died."""
    os.read(0, 1)
    signal.pthread_kill(threading.main_thread().ident, signal.SIGUSR1)
    time.sleep(SECONDS_TO_END)
    os._exit(1)


def stop(*_):
    raise KeyboardInterrupt


def have_orphans_ended():
    """They come to the first process of a namespace, and would be killed at its end."""
    try:
        os.waitpid(-1, os.WNOHANG)
    except ChildProcessError:
        return True
    return False


def main():
    reports = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)
    rig = Rig(json.loads(input()), reports)
    reason = "its stage did not get that far"
    try:
        signal.signal(signal.SIGUSR1, stop)
        threading.Thread(target=await_stop, daemon=True).start()
        STAGES[sys.argv[1]](rig)
    except KeyboardInterrupt:
        reason = "the run was stopped"
    except NotTried as error:
        reason = str(error)
    except Exception as error:  # noqa: BLE001 (the later stages are still worth running)
        traceback.print_exc()
        reason = f"its stage has failed: {error}"
    signal.signal(signal.SIGUSR1, signal.SIG_IGN)
    rig.clear()
    eventually(GRACE, have_orphans_ended)
    print(json.dumps(["end", reason]), file=reports)


if __name__ == "__main__":
    main()
