"""The releases, what each said was not public, and which of its tests no longer hold, and why."""

from dataclasses import dataclass


@dataclass
class Release:
    internal: str
    """Matches the members of exported classes that its manual called internal."""
    excused: dict[str, str]
    """The starts of the names of tests that must now fail."""
    private_files: tuple[str, ...] = ()
    """Those that reach private modules by their names in text, or in another process."""


_SMOOTH = r"geogam\.Smooth\.(?!build$|basis$|penalties$|null_space$|centred$|size$)"
_FAMILIES = (
    "Beta|Binomial|Gamma|GammaLS|Gaussian|GaussianLS|GEV|Hurdle|InverseGaussian|Multinomial|NegBin|"
    "OrderedCategorical|Poisson|Quasi|QuasiBinomial|QuasiPoisson|ScaledT|Tweedie|ZeroInflated"
)
_ATTRIBUTES = "link|name|theta|power|nu|sigma|cuts|classes|params|se"

HARMLESS = {
    "geogam.GAM: stream is gone": "a GAM is made only by fitting or loading",
    "geogam.Matern.checked_designs is gone": "it took the engine's rows, which no program has",
    "geogam.GAM.test: the default of n_jobs was 1, and is None": "that is one process too",
    **{
        f"geogam.GAM.{name}: the default of covariance was 'bayesian', and is None": (
            "that is 'bayesian' but for the corrected results of docs/upgrading.md"
        )
        for name in ("predict", "draws", "total", "effect", "scb", "plot", "plot_prediction")
    },
    "geogam.GAM.variogram: the default of type was 'pearson', and is None": (
        "that is 'pearson' for every family of the time"
    ),
}
"""Differences in signature that no program can meet."""

_EITHER = {
    "test_newer_truncated_and_foreign_files": "it calls today's format a newer one",
    "test_grid_search_and_classification": "it expects three classes to be refused",
    "test_geodataframes_and_their_crs": "it expects a geographic CRS to be taken as planar",
}
_LIMIT = "it expects the old, lower limit in a message"
_ENGINE = "it calls a family's methods, which its manual says are not public"
_MODE = "it expects totals and draws about the mode, which were wrong on patchy fields"
_CUTS = "it expects errors that take the cut points as known"

RELEASES = {
    "ea748ba": Release(
        _SMOOTH,
        _EITHER
        | {
            "test_errors_name_the_culprit[normal ~ bps(x, z, n_triangles=1e7)": _LIMIT,
            "test_bad_boundaries_are_refused[arguments1-": _LIMIT,
            "test_ambiguous_files_are_refused[y,x\\n1,2\\n2,caf": "Latin-1 is now read",
            "test_the_band_follows_the_papers_formulas": "that band did not hold its level",
            "test_the_readme_shows_the_real_summary": "the default surface has been improved",
        },
    ),
    "9533afe": Release(
        rf"{_SMOOTH}|geogam\.({_FAMILIES}|AR1|Matern)\.(?!({_ATTRIBUTES})$)",
        _EITHER
        | {
            "test_parametric_fits_are_pscls": _ENGINE,
            "test_the_density_is_scipys": _ENGINE,
            "test_moments_quantiles_and_draws_belong": _ENGINE,
            "test_whitened_residuals_are_tested_against": "it expects refits to be refused",
            "test_errors_name_the_culprit[st(s(x, z), f)": "it expects st(s()) to be refused",
            "test_zoned_and_unzoned_times_do_not_mix": "it expects a refusal that broke ea748ba",
            "test_draws_and_totals_are_those_of_the_model_matrix": _MODE,
            "test_a_total_with_a_row_that_has_no_prediction": _MODE,
            "test_classes_have_totals_draws_and_a_variogram": _MODE,
            "test_standard_errors_are_those_of_the_draws[g": _MODE,
            "test_standard_errors_are_those_of_the_draws[hurdle": _MODE,
            "test_standard_errors_are_those_of_the_draws[zero": _MODE,
            "test_any_geometry_name_has_its_crs_checked": "it expects another CRS to be refused",
            "test_class_probabilities": _CUTS,
            "test_released_files_still_open_whole[version3/sphere": _CUTS,
            "test_mostly_zero_data_keep_a_coarse_mesh": "that mesh made the limits too narrow",
            "test_the_readme_shows_the_real_summary": (
                "its last digits depend on the search's path; tests/test_promises.py compares them"
            ),
            "test_noise_far_smaller_than_the_signal": "it expects the sd of the joint mode",
        },
        private_files=("test_reference.py", "test_limits.py"),
    ),
}
