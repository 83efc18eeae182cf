"""Starts CUDA in the process that the first argument describes, and prints that one's pid."""

import ctypes
import multiprocessing
import os
import subprocess
import sys
import time

from setproctitle import setproctitle


def work():
    assert ctypes.CDLL("libcuda.so.1").cuInit(0) == 0
    print(os.getpid(), flush=True)
    parent = os.getppid()
    while os.getppid() == parent:
        time.sleep(0.05)


def retitle_and_work():
    setproctitle("worker")
    os.chdir("/")
    work()


def in_worker(method, target, *arguments):
    worker = multiprocessing.get_context(method).Process(target=target, args=arguments)
    worker.start()
    worker.join()


def main(how):
    if how == "plain":
        work()
    elif how == "retitled":
        retitle_and_work()
    elif how == "retitled-all":
        setproctitle("server")
        in_worker("spawn", retitle_and_work)
    elif how == "nested":
        in_worker("spawn", in_worker, "spawn", work)
    elif how == "command":
        subprocess.run([sys.executable, "-Bc", "import workers; workers.work()"], check=True)
    else:
        in_worker(how, work)


if __name__ == "__main__":
    main(sys.argv[1])
