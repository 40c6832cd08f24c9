"""Each limit is checked before memory is spent, and what is permitted fits in little."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

from geogam import gam
from geogam.design import blocks
from geogam.smooths import markov_fields


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap on memory")
def test_every_limit_under_a_cap_on_memory():
    from tests import capped

    command = [sys.executable, "-m", "tests.capped"]
    outcomes = json.loads(subprocess.check_output(command, cwd=Path(__file__).parents[1]))
    for name, (_, message) in capped.REFUSED.items():
        assert re.match(f"GeogamError: .*({message})", outcomes[name]), name
        assert "more memory" not in outcomes[name], name
    assert {name: outcomes[name] for name in capped.PERMITTED} == dict.fromkeys(
        capped.PERMITTED, "done"
    )
    assert outcomes["beyond the machine"].startswith("GeogamError: This needs more memory")


def test_blocks_that_are_built_anew_give_the_same_fit(counts, shoe, monkeypatch):
    table, expected = counts
    monkeypatch.setattr(blocks, "BLOCK_ROWS", 300)
    monkeypatch.setattr(blocks, "KEPT_BYTES", 100_000)
    fit = gam(expected.formula, table, "poisson")
    assert_allclose(fit.predict(se=True), expected.predict(se=True), rtol=1e-5)
    assert_allclose(fit.scb("s(x1)"), expected.scb("s(x1)"), atol=1e-4)


def test_a_large_field_is_reduced_as_a_small_one_is(data, monkeypatch):
    names = sorted(set(data.g))
    chain = {name: names[max(j - 1, 0) : j + 2] for j, name in enumerate(names)}  # noqa: F841
    expected = gam("grouped ~ s(g, bs='mrf', neighbours=chain, k=6)", data)
    monkeypatch.setattr(markov_fields, "MAX_BASIS", 10)
    assert_allclose(gam(expected.formula, data).fitted, expected.fitted, atol=1e-5)
