"""Generated requests, sound and unsound, against the description of the API."""

import os
from contextlib import closing

import pytest
import schemathesis
from hypothesis import HealthCheck, Phase, given, settings
from schemathesis import GenerationMode
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi.checks import (
    content_type_conformance,
    response_schema_conformance,
    status_code_conformance,
)

from phantomfit_studies.storage import schema
from phantomfit_studies.storage.database import Database
from tests.api.driving import ask, evaluate, own_study
from tests.api.serving import api_client

pytestmark = pytest.mark.long

EXAMPLES = int(os.environ.get("FUZZ_EXAMPLES", "6"))
CHECKS = [
    not_a_server_error,
    status_code_conformance,
    content_type_conformance,
    response_schema_conformance,
]


def test_no_request_causes_a_server_error_or_an_undescribed_answer(embedded, postgres):
    with closing(Database(postgres.new_database())) as served:
        schema.upgrade(served)
        with api_client(embedded) as first, api_client(served) as second:
            description = schemathesis.openapi.from_asgi("/openapi.json", first.app)
            description.validate()
            statuses = set()
            for operation in description.get_all_operations():
                statuses |= fuzz(operation.ok(), [first, second])
    assert {200, 201, 204, 404, 409, 422} <= statuses


def fuzz(operation, servers):
    leases = {}
    for api in servers:
        study = own_study(api, points=4, budget=10)
        evaluate(api, study, (1, 2))
        leases[api] = ask(api, study)["token"]
    real = {"study_id": int(study.rpartition("/")[2]), "number": 1}
    statuses = set()

    def send(case, api):
        headers = {"Authorization": api.headers["Authorization"]}
        response = case.call(app=api.app, headers=headers, timeout=300)
        case.validate_response(response, checks=CHECKS)
        statuses.add(response.status_code)

    def check(case):
        for api in servers:
            send(case, api)
        # Generated ids and tokens name nothing, so each request also goes to a leased trial. Its
        # study is of no case, so asking for its verdict or metrics is always a conflict.
        if case.path_parameters and real.keys() & case.path_parameters.keys():
            case.path_parameters |= {key: real[key] for key in real if key in case.path_parameters}
            for api in servers:
                if isinstance(case.body, dict) and "token" in case.body:
                    case.body["token"] = leases[api]
                send(case, api)

    options = settings(
        max_examples=EXAMPLES,
        derandomize=True,
        database=None,
        deadline=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    takes_input = operation.body or operation.query or operation.path_parameters
    modes = GenerationMode if takes_input else [GenerationMode.POSITIVE]
    generated = [operation.as_strategy(generation_mode=mode) for mode in modes]
    # A study needs names and ranges that agree, which chance hardly ever gives. The examples do.
    for strategy in (*generated, *operation.get_strategies_from_examples()):
        options(given(case=strategy)(lambda case: check(case)))()
    return statuses
