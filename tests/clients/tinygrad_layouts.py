"""Takes a module of tinygrad's bindings, and JSON of structs and constants.

Prints the same JSON with the numbers that those bindings have.
"""

import importlib
import json
import sys

bindings = importlib.import_module(f"tinygrad.runtime.autogen.{sys.argv[1]}")
asked = json.loads(sys.argv[2])


def layout(name, fields):
    struct = getattr(bindings, name)
    known = {field[0]: field[2] for field in struct._real_fields_} | {"SIZE": struct.SIZE}
    return {field: known[field] for field in fields}


structs = {name: layout(name, fields) for name, fields in asked["structs"].items()}
constants = {name: getattr(bindings, name) for name in asked["constants"]}
print(json.dumps({"structs": structs, "constants": constants}))
