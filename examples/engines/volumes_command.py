"""A command as an engine. A toy: each objective is how far one quantity is from a wanted value."""

import json
from pathlib import Path

parameters = json.loads(Path("input.json").read_text())["parameters"]
packing = sum(parameters[f"padding_{station}"] for station in range(1, 5)) / 4

if parameters["bladder_filling"] > 500 and packing > 30:
    result = {"infeasible": "there is no room for both"}
else:
    result = {
        "objectives": [abs(parameters["bladder_filling"] - 200) / 400, abs(packing - 20) / 20]
    }
Path("result.json").write_text(json.dumps(result))
