"""The count of each point's failures, which lasts across restarts."""

import shutil

import numpy as np
import pytest

from optimizer.driver.attempts import OWN_FAULT, PERHAPS_ITS_FAULT, Attempts


@pytest.mark.parametrize(
    ("blame", "is_tried_again", "is_kept"),
    [(PERHAPS_ITS_FAULT, False, False), (PERHAPS_ITS_FAULT, True, True), (OWN_FAULT, False, True)],
)
def test_a_point_that_was_merely_under_way_at_a_crash_is_forgotten_unless_it_comes_up_again(
    tmp_path, blame, is_tried_again, is_kept
):
    point = np.zeros(2)
    crashing = Attempts(tmp_path / "first")
    crashing.begin(point, blame)
    left_by_the_crash = shutil.copy(tmp_path / "first", tmp_path / "second")
    crashing.close()

    resumed = Attempts(left_by_the_crash)
    if is_tried_again:
        resumed.begin(point, blame)
    resumed.close()
    assert left_by_the_crash.exists() == is_kept
