"""The stages of a run, and the questions that each answers."""

from typing import NamedTuple


class Stage(NamedTuple):
    name: str
    # It may also use the time that earlier stages have left.
    seconds: int
    parks: bool
    questions: dict


# What parks nothing goes first, and what kills goes last.
STAGES = [
    Stage("machine", 10, False, {}),
    Stage("frameworks", 80, False, {"equal_results": "The interposer changes no result"}),
    Stage(
        "rules",
        20,
        False,
        {
            "legacy_stream": "The default stream covers the blocking ones",
            "global_capture": "The interposer's calls spoil no capture",
            "queries": "No query waits for another thread",
        },
    ),
    Stage(
        "parking",
        40,
        True,
        {
            "owner_parks": "A disable from its owner stops a kernel",
            "copy_parks": "So does one through a copied descriptor",
            "checksum": "Parking changes no result",
        },
    ),
    Stage(
        "headline",
        150,
        True,
        {
            "priority_helps": "Inference is faster on nvidia than unmanaged",
            "in_segments": "Every kernel is inside a segment",
        },
    ),
    Stage("allocations", 30, True, {}),
    Stage("selftest", 100, True, {"selftest": "The self-test passes on nvidia"}),
    Stage(
        "deaths",
        40,
        True,
        {
            "daemon_killed": "A killed daemon leaves nobody parked",
            "parked_killed": "A parked trainer with a child can be killed",
        },
    ),
]
QUESTIONS = {name: text for stage in STAGES for name, text in stage.questions.items()}
QUESTIONS["as_it_was"] = "The card is as it was"
SETTINGS = ["alone", "unmanaged", "gate", "nvidia"]

# Before the first stage, after a stop, and after the last stage. With the stages, this is 530 s.
SECONDS_TO_OPEN, SECONDS_TO_END, SECONDS_TO_LOOK = 20, 25, 15
