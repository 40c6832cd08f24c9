"""The studies' exit status counts only misses that are new."""

import pytest

from tests.studies.common import Study


@pytest.mark.parametrize(
    ("value", "known", "verdict"),
    [
        (0.95, None, "yes"),
        (0.91, None, "NO"),
        (0.95, 0.9, "yes"),
        (0.91, 0.9, "known miss"),
        (0.89, 0.9, "NO"),
        (0.995, 0.9, "NO"),
        (0.995, 0.996, "known miss"),
        (float("nan"), 0.9, "NO"),
    ],
)
def test_a_known_miss_is_new_if_it_grows(value, known, verdict, capsys):
    study = Study(1, 1.0)
    study.report("coverage", value, 0.92, 0.99, known=known)
    assert f"| {verdict} |" in capsys.readouterr().out and study.missed == (verdict == "NO")
