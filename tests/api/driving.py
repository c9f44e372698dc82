"""Steps that tests take through the routes."""

VARIABLES = [{"name": "x", "low": 0, "high": 1}, {"name": "y", "low": 0, "high": 1}]


def ok(response, status=200):
    assert response.status_code == status, response.text
    return response.json() if response.content else None


def refused(response, status, cause=""):
    assert response.status_code == status, response.text
    assert response.headers["content-type"] == "application/problem+json"
    assert response.json()["status"] == status
    assert cause in response.json()["detail"]


def own_study(api, points=0, **spec):
    """The address of a study of our own variables, with hand-picked points waiting."""
    picked = [{"x": index / points, "y": 0.5} for index in range(points)]
    body = {"variables": VARIABLES, "budget": max(points, 1), "points": picked, **spec}
    return f"/v1/studies/{ok(api.post('/v1/studies', json=body), 201)['id']}"


def ask(api, study, **body):
    return ok(api.post(f"{study}/ask", json=body))["lease"]


def act(api, study, lease, verb, **body):
    address = f"{study}/trials/{lease['trial']['number']}/{verb}"
    return api.post(address, json={"token": lease["token"], **body})


def evaluate(api, study, *results):
    """One waiting trial for each result; None is infeasible."""
    for objectives in results:
        body = {"objectives": list(objectives)} if objectives else {"status": "infeasible"}
        assert ok(act(api, study, ask(api, study), "tell", **body))["accepted"]
