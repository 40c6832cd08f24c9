"""Cox's proportional hazards model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from geogam.errors import GeogamError
from geogam.families.link_family import y_log_ratio
from geogam.families.records import GivenResponse, HasRecords, records
from geogam.families.risk_sets import Hazards, RiskSets
from geogam.storage.registry import stored
from geogam.utils.arguments import one_of
from geogam.utils.arrays import Array
from geogam.utils.notes import note

_LEAST_EXPOSURE = 1e-100


@stored("cox")
@dataclass(init=False, repr=False)
class CoxPH(HasRecords):
    """Times to an event, whose hazard is h₀(t) exp(η) for a baseline h₀ that is left free.

    The response is `Surv(time, event)`, or `Surv(start, stop, event)` for delayed entry and for
    covariates that change. A term `strata(g)` gives each level its own baseline. There is no
    intercept, and the "response" that is predicted is the hazard ratio exp(η).

    Parameters
    ----------
    ties : {"breslow", "efron"}
        How tied events enter the partial likelihood. The first is mgcv's rule. The second is that
        of R's `coxph`, and is the more accurate if ties are many.

    Examples
    --------
    >>> from geogam import CoxPH, datasets, gam
    >>> patients = datasets.survival()
    >>> fit = gam("Surv(time, died) ~ treated + s(age)", patients, CoxPH())
    >>> fit.predict({"treated": [0, 1], "age": 60}, "survival", times=[1, 5]).shape
    (2, 2)
    """

    ties: str

    name = "Cox"
    links = ("log",)
    canonical = "log"
    has_dispersion = False
    is_relative = True
    fields = ("start", "stop", "event", "stratum", "exposure", "jump")

    def __init__(self, ties: str = "breslow") -> None:
        super().__init__()
        self.ties = one_of("ties", str(ties).lower(), ("breslow", "efron"))

    def __repr__(self) -> str:
        return f"CoxPH(ties={self.ties!r})"

    def description(self) -> str:
        return f"Cox proportional hazards, {self.ties.title()}'s rule for ties"

    # The response

    def read(self, given: GivenResponse) -> tuple[Array, Array]:
        start, stop, event, strata, weights = (_from_surv if given.is_from_surv else _as_in_mgcv)(
            given
        )
        given.refuse(
            (stop < 0) | ((start < 0) & np.isfinite(start)), "a negative time", "Correct it."
        )
        given.refuse(np.isinf(stop), "an infinite time", "Give the time when it was last seen.")
        remedy = "A row is at risk only after its start, so correct such rows or drop them."
        given.refuse(start >= stop, "a stop that is not after its start", remedy)
        start, stop = _with_near_ties_joined(start, stop)
        y = records(start=start, stop=stop, event=event, stratum=strata, exposure=stop, jump=stop)
        return self.exposed(y, given.offset, weights), weights

    def hazards(self, y: Array, eta: Array, weights: Array) -> Hazards:
        """For η with no leading axis."""
        if not (y["event"] @ weights) > 0:
            raise GeogamError(
                "No row has an event, so there is nothing to model. Check its coding."
            )
        return Hazards(RiskSets(y, weights, self.ties == "efron"), eta)

    def exposed(self, y: Array, eta: Array, weights: Array) -> Array:
        """The records with each row's `exposure` to the baseline hazard that these η give, and with
        that hazard's `jump` at its event.
        """
        hazards, y = self.hazards(y, eta, weights), y.copy()
        sets, units = hazards.sets, np.exp(-hazards.tops)[hazards.sets.row_strata]
        y["exposure"], y["jump"] = np.maximum(hazards.exposures * units, _LEAST_EXPOSURE), 0
        y["jump"][sets.event_rows] = (
            sets.by_time(hazards.jumps)[sets.event_times] * units[sets.event_rows]
        )
        return y

    def stand_in(self, y: Array) -> Array:
        return y["event"]

    def informative_count(self, y: Array) -> float:
        return float(y["event"].sum())

    # Given the baseline, a row's event is as if Poisson, with the mean exposure × exp(η). Residuals
    # and checks use that. The fit itself is in `geogam.engine.partial_likelihood`.

    def variance(self, mu: Array) -> Array:
        """For an exposure of one."""
        return mu

    def loss(self, y: Array, mu: Array) -> Array:
        return y_log_ratio(y["event"], y["exposure"] * mu) - y["event"] + y["exposure"] * mu

    def slopes(self, y: Array, eta: Array, mu: Array, order: int) -> list[Array]:
        expected = y["exposure"] * mu
        return [expected - y["event"], expected, expected][:order]

    def residuals_at(self, y: Array, eta: Array) -> Array:
        """Martingale residuals."""
        return y["event"] - self.residual_variance_at(y, eta)

    def residual_variance_at(self, y: Array, eta: Array) -> Array:
        return y["exposure"] * self.mu_at(eta)

    def _residual_sign(self, y: Array, mu: Array) -> Array:
        return np.sign(y["event"] - y["exposure"] * mu)

    def working_at(self, y: Array, eta: Array) -> tuple[Array, Array]:
        expected = self.residual_variance_at(y, eta)[None]
        return y["event"] / expected - 1, expected

    def first_problem(self, y: Array, weights: Array, average: float) -> tuple[Array, Array]:
        return np.zeros((1, len(y))), np.full((1, len(y)), average)

    def constant_predictor(self, average: float) -> Array:
        return np.zeros(1)

    def drifting_at(self, y: Array, eta: Array, step: Array) -> Array:
        return np.abs(step) > 0.05

    def is_limited_at(self, y: Array, eta: Array, floor: float) -> Array:
        return (y["event"] == 0) & (self.residual_variance_at(y, eta) < floor)

    def cdf(self, y: Array, mu: Array, weights: Array, scale: float) -> tuple[Array, Array]:
        """The chances of an event before the row's time and by it, given its entry. A censored
        row's event may come at any later time.
        """
        before = -np.expm1(-np.maximum(y["exposure"] - y["jump"], 0) * mu)
        return before, np.where(y["event"] > 0, -np.expm1(-y["exposure"] * mu), 1)

    def event_times(self, y: Array, eta: Array, weights: Array) -> Passage:
        return Passage(self.hazards(y, eta[0], weights), y)

    def sampler_at(
        self, y: Array, eta: Array, weights: Array, scale: float
    ) -> Callable[[np.random.Generator], Array]:
        """A censored row keeps its time of censoring, and any other gets a later one from those of
        the rest (Davison & Hinkley 1997, algorithm 7.2).
        """
        events, flipped, ends = self.event_times(y, eta, weights), y.copy(), y["stop"].copy()
        flipped["event"], is_seen = 1 - y["event"], y["event"] > 0
        exits = None if is_seen.all() else self.event_times(flipped, 0 * eta, weights)
        strata = events.hazards.sets.row_strata
        np.maximum.at(ends, strata, y["stop"])
        units = np.exp(-events.hazards.tops)[strata]

        def draw(random: np.random.Generator) -> Array:
            later = np.inf if exits is None else exits.after(y["stop"], random)
            limits = np.where(is_seen, np.minimum(later, ends[strata]), y["stop"])
            times, new = events.after(y["start"], random), y.copy()
            new["event"], new["stop"], new["jump"] = times <= limits, np.minimum(times, limits), 0
            exposure = events.cumulative(new["stop"]) - events.cumulative(y["start"])
            new["exposure"] = np.maximum(exposure * units, _LEAST_EXPOSURE)
            return new

        return draw


class Passage:
    """Draws each row's next event, from a cumulative hazard that is linear between its jumps.

    The strata are laid end to end, each on the interval from twice its number to one more.
    """

    def __init__(self, hazards: Hazards, y: Array) -> None:
        sets, self.hazards = hazards.sets, hazards
        times = np.r_[y["stop"], y["start"][np.isfinite(y["start"])]]
        self._origin = times.min() - 1e-3 * (np.ptp(times) or 1)
        self._origin = max(self._origin, 0) if times.min() > 0 else self._origin
        self._span, self._bases = times.max() - self._origin, 2 * sets.row_strata
        firsts = np.arange(sets.row_strata.max() + 1)
        places = np.r_[2 * firsts, 2 * sets.strata + (sets.times - self._origin) / self._span]
        order = np.argsort(places, kind="stable")
        self._places = places[order]
        jumps = np.r_[np.zeros(len(firsts)), sets.by_time(hazards.jumps)][order]
        self._sums = jumps.cumsum()

    def cumulative(self, times: Array) -> Array:
        """Each row's baseline at its time, plus that of all the strata before its own."""
        places = self._bases + np.clip((times - self._origin) / self._span, 0, 1)
        return np.interp(places, self._places, self._sums)

    def after(self, times: Array, random: np.random.Generator) -> Array:
        """Infinite if it comes after the stratum's last event."""
        hazards = self.hazards
        ratios = np.exp(hazards.eta - hazards.tops[hazards.sets.row_strata])
        targets = self.cumulative(times) + random.exponential(size=len(times)) / ratios
        shares = np.interp(targets, self._sums, self._places) - self._bases
        found = np.maximum(self._origin + shares * self._span, np.nextafter(times, np.inf))
        return np.where(targets < self.cumulative(np.full(len(times), np.inf)), found, np.inf)


def _from_surv(given: GivenResponse) -> tuple[Array, Array, Array, Array, Array]:
    start, lower, upper = given.values.T
    is_vague = np.isfinite(upper) & (lower < upper)
    given.refuse(
        is_vague, "left or interval censoring", "That needs Censored('weibull') or the like."
    )
    weights = np.ones(len(start)) if given.weights is None else given.weights
    return start, lower, 1.0 * (lower == upper), given.strata, weights


def _as_in_mgcv(given: GivenResponse) -> tuple[Array, Array, Array, Array, Array]:
    """The response is the time, and the weights mark the events."""
    values, event, strata = given.values, given.weights, given.strata
    if values.ndim > 1:
        raise GeogamError(f"CoxPH() cannot read {given.name}. Write Surv(time, event).")
    if event is None:
        note(f"Every value of {given.name} was taken as an event. Otherwise use Surv(time, event).")
    event = np.ones(len(values)) if event is None else event
    remedy = "Without Surv(), weights= marks the events. For case weights, write Surv(time, event)."
    given.refuse(~np.isin(event, (0, 1)), "a weight other than 0 or 1", remedy)
    return np.full(len(values), -np.inf), values, event, strata, np.ones(len(values))


def _with_near_ties_joined(start: Array, stop: Array) -> tuple[Array, Array]:
    """Times that differ only by rounding, as 0.1 + 0.2 and 0.3 do, are made equal."""
    distinct, places = np.unique(np.r_[start, stop], return_inverse=True)
    is_new = np.r_[True, ~(np.diff(distinct) < 1e-12 * np.abs(distinct[1:]))]
    joined = np.split(distinct[is_new][is_new.cumsum() - 1][places], 2)
    return np.where(joined[0] < joined[1], joined[0], start), np.where(
        joined[0] < joined[1], joined[1], stop
    )
