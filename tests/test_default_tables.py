import json

import numpy as np
import pytest

from tests.default_tables import CASES, STORED, table


@pytest.mark.parametrize("name", CASES)
def test_the_default_table_is_the_stored_one(name):
    found, stored = table(name), np.array(json.loads(STORED.read_text())[name])
    # Searches stop within a small share of a standard error. On a point mass that error is itself rounding.
    scale = np.maximum(stored[:, [1]], 1e-6)
    assert np.allclose(found[:, [0, 1, 3, 4]] / scale, stored[:, [0, 1, 3, 4]] / scale, rtol=0, atol=5e-3)
    assert np.allclose(found[:, 2], stored[:, 2], rtol=0, atol=2e-3)
