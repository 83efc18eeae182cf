"""The results of a run. They are written as they come, and name no person, host or card."""

import getpass
import json
import math
import os
import re
import socket

from plan import QUESTIONS, SETTINGS

VERSION = 1
LARGEST_FILE = 15 << 20
WIDTH = 100
WORDS = {True: "yes", False: "no", None: "not tried"}
# What a disable and an enable were measured on.
CALLS = {
    "idle_us": "idle",
    "busy_us": "busy",
    "beside_memory_us": "beside memory",
    "beside_contexts_us": "beside contexts",
}


def scrubbed(text):
    text = re.sub(r"(GPU|MIG)-[0-9a-f-]{36}", r"\1-UUID", text)
    text = re.sub(r"(?<![\w.])/(?!(dev|proc|sys)/)[^\s\"':,]*/", "…/", text)
    names = {socket.gethostname(), getpass.getuser(), os.environ.get("SUDO_USER", "root")}
    for name in names - {"root", "gpuprio", "nvidia"}:
        text = re.sub(rf"(?<![\w-]){re.escape(name)}(?![\w-])", "NAME", text)
    return text


def with_scrubbed_texts(value):
    """Keys are the run's own."""
    if isinstance(value, dict):
        return {key: with_scrubbed_texts(part) for key, part in value.items()}
    if isinstance(value, list):
        return [with_scrubbed_texts(part) for part in value]
    return scrubbed(value) if isinstance(value, str) else value


def plain(text):
    return "".join(char if char.isprintable() else " " for char in text)


def percentile(samples, percent):
    """By nearest rank."""
    return sorted(samples)[math.ceil(len(samples) * percent / 100) - 1]


def millis(samples_us, percent):
    return f"{percentile(samples_us, percent) / 1000:.2f}"


def title(results):
    machine = results["data"]["machine"]
    gpu = "An emulated GPU" if machine["emulated"] else machine["gpu"]
    return plain(f"{gpu}, driver {machine['driver']}, Linux {machine['linux']}")


def response_table(data):
    def row(label, cell):
        return [label, *(cell(data[it]) if it in data else WORDS[None] for it in SETTINGS)]

    def steps(setting):
        return f"{setting['steps_a_second']:.1f}" if "steps_a_second" in setting else ""

    return [
        ["Inference beside training", *SETTINGS],
        row("median, in ms", lambda setting: millis(setting["responses_us"], 50)),
        row("p99, in ms", lambda setting: millis(setting["responses_us"], 99)),
        row("worst, in ms", lambda setting: millis(setting["responses_us"], 100)),
        row("steps of training a second", steps),
    ]


def disable_table(data):
    def cell(name):
        if name not in data:
            return WORDS[None]
        return ", ".join(millis(data[name]["disable"], percent) for percent in (50, 100))

    return [
        ["A disable of a process", *CALLS.values()],
        ["median and worst, in ms", *map(cell, CALLS)],
    ]


def small_figures(data):
    sentences = []
    if "launch_us" in data:
        sentences.append(
            "A launch from PyTorch takes {plain:.2f} µs, and {interposed:.2f} µs with the "
            "interposer.".format(**data["launch_us"])
        )
    if "epsilon_us" in data.get("selftest", {}):
        sentences.append(f"The self-test's ε is {data['selftest']['epsilon_us'] / 1000:.2f} ms.")
    return " ".join(sentences)


def summary(results):
    data = results["data"]
    lines = [f"{title(results)}, gpuprio {results['commit']}", results["state"]]
    for name, question in QUESTIONS.items():
        is_so, detail = results["answers"].get(name, (None, ""))
        lines.append(f"{WORDS[is_so]:10} {question:45} {detail}")
    lines.append("")
    for label, *cells in response_table(data) + disable_table(data):
        lines.append(f"{label:27}" + "".join(f"{cell:>18}" for cell in cells))
    lines.append(small_figures(data))
    return "\n".join(plain(line)[:WIDTH].rstrip() for line in lines).rstrip() + "\n"


class Results:
    def __init__(self, folder, commit, machine):
        self.folder = folder
        self.all = {"version": VERSION, "commit": commit, "answers": {}, "data": {}}
        self.all["state"] = "The run has not ended."
        self.answers, self.data = self.all["answers"], self.all["data"]
        self.keep("machine", machine)

    def save(self):
        for name, text in (
            ("results.json", json.dumps(self.all)),
            ("summary.txt", summary(self.all)),
        ):
            draft = self.folder / f"{name}.new"
            draft.write_text(text, encoding="utf-8")
            draft.replace(self.folder / name)

    def keep(self, name, value):
        self.data[name] = with_scrubbed_texts(value)
        self.save()

    def answer(self, question, is_so, detail=""):
        self.answers[question] = is_so, scrubbed(detail)
        print(plain(f"  {WORDS[is_so]}: {QUESTIONS[question]}. {detail}"), flush=True)
        self.save()

    def conclude(self, state):
        self.all["state"] = scrubbed(state)
        self.save()

    def append(self, name, lines):
        """What no longer fits is dropped."""
        with open(self.folder / name, "ab") as file:
            text = "".join(f"{line}\n" for line in lines).encode()
            file.write(text[: max(0, LARGEST_FILE - file.tell())])

    def log(self, lines):
        self.append("log.txt", (plain(scrubbed(line)) for line in lines))
