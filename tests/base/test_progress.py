"""Progress bars."""

import time

from rtqmc.base.progress import progress_bar


def test_a_bar_that_stops_early_ends_on_the_time_taken(capsys):
    with progress_bar("adapt", "cells") as report:
        for cells in (1, 2, 3):
            time.sleep(0.01)
            report(cells, 1_000_000)
    assert "3/1,000,000 cells 0:00:" in capsys.readouterr().err
