"""Fit one model by every route, and try every call."""

import re
import tempfile
import time
import traceback
import warnings
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
from numpy.testing import assert_allclose

from geogam import GeogamError, GeogamWarning, bam, cross_validate, gam, load
from geogam.fitting import streaming
from tests.contract.calls import CALLS, Case
from tests.contract.models import ROWS, table
from tests.contract.refusals import refusal_of_call, refusal_of_fit


class Cells:
    """Counts the cells that were tried, and describes each that broke the contract."""

    def __init__(self, model):
        self.model, self.tried, self.refused, self.faults = model, 0, 0, []
        self.seconds = {}

    def attempt(self, name, work, refusal=None):
        self.tried, start = self.tried + 1, time.process_time()
        try:
            result = work()
        except Exception as error:
            if refusal and isinstance(error, GeogamError) and re.search(refusal, str(error)):
                self.refused += 1
            else:
                last = traceback.extract_tb(error.__traceback__)[-1]
                where = f"{Path(last.filename).name}:{last.lineno}"
                self.faults.append(f"{self.model} | {name} | {where} {error!r:.300}")
            return None
        self.seconds[name] = time.process_time() - start
        if refusal:
            self.faults.append(f"{self.model} | {name} | works, but is listed as refused")
        return result

    def calls(self, route, fit, expected=None):
        """Every call on one fit, which must give the `expected` results if there are any."""
        case, found = Case(self.model, fit), {}

        def work(name):
            result = np.asarray(CALLS[name](case), dtype=float)
            if expected is not None and expected[name] is not None:
                assert_allclose(result, expected[name], rtol=1e-6, atol=1e-9)
            return result

        for name in CALLS if fit is not None else []:
            refusal = refusal_of_call(self.model, route, name)
            found[name] = self.attempt(f"{route}: {name}", partial(work, name), refusal)
        return found


def saved_copy(fit, model):
    with tempfile.TemporaryDirectory() as folder:
        fit.save(Path(folder) / "fit")
        has_places = model.is_pattern or (
            model.is_summed and re.search(r"(bps|matern)\(", model.term)
        )
        return load(Path(folder) / "fit", grid=model.options["grid"] if has_places else None)


def in_blocks(model, reference):
    """With every row in its sample, bam() has the same basis as gam(), and so the same fit."""
    fit = bam(model.formula, table(), block_size=ROWS // 2, **model.options)
    ours, theirs = (own.predict(table(), "link", se=True) for own in (fit, reference))
    assert (np.abs(ours["fit"] - theirs["fit"]) < 0.02 * theirs["se"]).to_numpy().all()


def from_a_sample(model):
    with mock.patch.object(streaming, "SAMPLE_ROWS", ROWS // 2):
        data = table().drop(columns="row")  # whose every value would be kept, as a possible level
        fit = bam(model.formula, data, block_size=ROWS, **model.options)
    assert fit.nobs == ROWS and fit._model.sampled
    return fit


def cross_validated(model):
    found = cross_validate(model.formula, model.data, 3, seed=0, **model.options)
    if model.family != "multinomial":
        assert np.isfinite(found.predictions).all() and (found.mspe > 0) != (
            model.is_pattern or model.is_censored
        )
    has_score = model.options["family"].has_likelihood and "correlation" not in model.options
    assert np.isnan(found.log_score) != has_score


def try_model(model):
    cells = Cells(model)
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("ignore", GeogamWarning)  # so few rows leave some fits in doubt
        fitting = partial(gam, model.formula, model.data, **model.options)
        if (fit := cells.attempt("gam", fitting, refusal_of_fit(model))) is None:
            return cells
        results = cells.calls("gam", fit)
        cells.calls("saved", cells.attempt("saved", partial(saved_copy, fit, model)), results)
        cells.attempt("cross_validate", partial(cross_validated, model))
        # bam() takes none of these models.
        if not ({"correlation", "grid"} & set(model.options) or model.is_cox):
            cells.attempt("bam", partial(in_blocks, model, fit))
            cells.calls("large bam", cells.attempt("large bam", partial(from_a_sample, model)))
    return cells
