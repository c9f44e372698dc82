import json
import os
import signal
import socket

import httpx
import pytest

from phantomfit.cli.serving import _listen, _settings
from phantomfit_common.errors import InputError
from tests.api.driving import ok
from tests.api.serving import bearer, signed_in
from tests.services import alive, wait_for


def test_alone_it_signs_in_runs_a_study_and_stops_cleanly(background, tmp_path):
    server = background("serve", "--port", 0, "--workers", 1)
    url, token = signed_in(server)
    assert url.startswith("http://127.0.0.1:")
    with httpx.Client(base_url=url, headers=bearer(token), timeout=180) as api:
        study = api.post("/v1/studies", json={"problem": "zdt1", "budget": 5}).headers["location"]
        wait_for(lambda: ok(api.get(study))["state"] == "completed", "the study")
        assert len(ok(api.get(f"{study}/trials"))["items"]) == 5
        assert ok(api.get(f"{study}/hypervolume"))["evaluations"] == 5
        assert [it["kind"] for it in ok(api.get("/v1/workers"))["items"]] == ["local"]
        ok(api.get("/readyz"))
    children = server.descendants()
    assert server.end(signal.SIGTERM) == (1 if os.name == "nt" else 0)  # Windows just kills.
    wait_for(lambda: not alive(children), "its children to end")
    lines = [json.loads(line) for line in server.log.splitlines() if "#token=" not in line]
    assert {"method": "POST", "path": "/v1/studies", "status": 201}.items() <= next(
        line for line in lines if "request_id" in line
    ).items()
    assert server.log.count(token) == 1
    assert all(token.encode() not in it.read_bytes() for it in tmp_path.glob("phantomfit-data/*"))

    # A folder that holds a database is opened, and the earlier link still works.
    folder = (tmp_path / "phantomfit-data").rename(
        tmp_path / f"fit 100%{'?' * (os.name == 'posix')}"
    )
    url, later = signed_in(background("serve", folder, "--port", 0, "--workers", 0))
    assert later != token
    assert ok(httpx.get(url + study, headers=bearer(token), timeout=180))["state"] == "completed"
    assert not (tmp_path / "phantomfit-data").exists()


def test_a_busy_port_or_a_wrong_folder_is_one_line(tmp_path):
    cause = "already in use" if os.name == "posix" else ".+"
    busy = f"{cause}; choose another --host or --port"
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(InputError, match=busy):
        _listen("127.0.0.1", taken.getsockname()[1])
    with pytest.raises(InputError, match="no output folder of fit"):
        _settings(tmp_path)
