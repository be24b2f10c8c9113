import pytest

from tests.support import reference


@pytest.mark.parametrize("case", reference.cases("particle", "exact"))
@pytest.mark.untraced
def test_a_reference_case_holds_over_http(server, stream_id, case):
    observations, last = reference.observations(case), []
    for seed in reference.SEEDS:
        server.create(f"{stream_id}-{seed}", **case["config"], seed=seed)
        answer = server.post(f"{stream_id}-{seed}", observations, estimates="last")
        last += answer["estimates"]
    reference.assert_holds(case, *last)
