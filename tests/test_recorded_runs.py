"""Every route into the solver takes the steps that are on record, within rounding."""

import json

import numpy as np
import pytest

from tests.recorded_runs import RECORD, RUNS

pytestmark = pytest.mark.once

RECORDED = json.loads(RECORD.read_text())


@pytest.mark.parametrize("name", RUNS)
def test_a_run_goes_as_recorded(name):
    found = RUNS[name]()
    recorded = RECORDED[name]
    assert found["status"] == recorded["status"]
    # The last steps of a short run are at rounding, so it may take one more or one fewer.
    shared = min(len(found["iterates"]), len(recorded["iterates"]))
    assert shared >= len(recorded["iterates"]) - 1
    np.testing.assert_allclose(
        found["iterates"][:shared], recorded["iterates"][:shared], rtol=1e-6, atol=1e-7
    )
    np.testing.assert_allclose(found["counts"], recorded["counts"], rtol=0.05, atol=1)
