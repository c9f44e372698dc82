"""The hosted workflow is valid, and runs the README's test command on every system."""

import subprocess
import sys

import yaml

from tests.services import ROOT

WORKFLOW = ROOT / ".github/workflows/test.yml"


def test_the_workflow_follows_its_schema():
    schema = ["--builtin-schema", "vendor.github-workflows"]
    command = [sys.executable, "-m", "check_jsonschema", *schema, WORKFLOW]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


def test_every_system_runs_the_same_test_command():
    job = yaml.safe_load(WORKFLOW.read_bytes())["jobs"]["test"]
    systems = {it.partition("-")[0] for it in job["strategy"]["matrix"]["os"]}
    assert systems == {"ubuntu", "windows", "macos"}
    assert {"run": "python run.py test"} in job["steps"]
