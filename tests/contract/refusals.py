"""The cells that are refused. Each pattern matches both the reason and the remedy."""

import re

_QUASI = ("quasi", "quasi-poisson", "quasi-binomial")
_NEED_A_DISTRIBUTION = (
    "quantiles",
    "prediction_interval",
    "simulate",
    "quantile_residuals",
    "moran_by_refitting",
)
_NEED_EVERY_ROW = (
    "total_of_the_data",
    "ratio_test",
    "moran",
    "moran_by_refitting",
    "ljung_box",
    "conservative",
)
_NOT_FOR_PATTERNS = ("loo", "moran", "moran_by_refitting", "ljung_box", "residual_map")
_SURFACES = r"(vc\(v, |ad\(|st\()*(bps|matern)\(|s\((a, b|b, a)|(st\()?t[ei2]\(x, a"


def refusal_of_fit(model):
    if re.match(r"t2\(bps|te\((ad|st)\(|st\(ad\(x|ad\(matern", model.term):
        return r"\(\) cannot hold .* [Uu]se it alone"
    if "lags" in model.term and (model.is_summed or model.is_pattern):
        return r"cannot be used with the matrix .* Drop|is not a column"
    return None


def refusal_of_call(model, route, call):
    """The pattern of the first refusal that applies, or None if the call must work."""
    family, is_adaptive = model.family, model.term.startswith("ad(")
    has_a_place = family == "matern errors" or re.search(r"\((a, b|b, a)|'mrf'", model.term)
    has_a_place = has_a_place or model.is_pattern or "'bym2'" in model.term
    if model.is_summed:  # its map is of cells, and here those have no places of their own
        has_a_place = re.search(r"\((a, b|b, a)", model.term)
    listed = [
        (
            model.is_pattern and call in _NOT_FOR_PATTERNS,
            r"is not for a point pattern\. (Use|check)",
        ),
        (call == "k_function" and not model.is_pattern, r"for a PointProcess fit. Use"),
        (call == "hazards" and not model.is_cox, r"for a CoxPH fit. Use"),
        (
            call.startswith("survival") and not model.is_censored,
            r"is for CoxPH.. and Censored... Use",
        ),
        (model.is_cox and call == "loo", r"not for a Cox model.* Use cross_validate"),
        (model.is_cox and call == "prediction_interval", r"no prediction interval. Use"),
        (call == "conservative" and not is_adaptive, r"models with an ad\(\) term. Use"),
        (call == "local_penalty" and not is_adaptive, r"no local penalty. Use ad"),
        (call == "to_grid" and not re.match(_SURFACES, model.term), r"not a surface .* Use effect"),
        (call == "raster" and "lags" in model.term, r"no layer '(lags|shares)'.* Add it"),
        (call == "own_map" and not has_a_place, r"no coordinates or polygons of its own. Give"),
        (
            call == "residual_map" and not has_a_place and "polygons" not in model.term,
            r"does not know where its rows are. Give",
        ),
        (call == "kriging" and family != "matern errors", r"needs a fit with correlation=Matern"),
        (
            route == "large bam" and call in _NEED_EVERY_ROW,
            r"kept only a sample\. (Use|Pass|Leave)",
        ),
        (
            family in _QUASI and call in _NEED_A_DISTRIBUTION,
            r"no distribution .* Use a full family",
        ),
        (family == "multinomial" and call in _NEED_A_DISTRIBUTION[:2], r"no quantiles. Use their"),
        (
            call == "loo" and "correlation" in model.options,
            r"independent. With correlated errors, use",
        ),
        (call == "exceedance" and family in ("multinomial", "ordered"), r"no mean to exceed. Use"),
        (family == "multinomial" and call == "response_residuals", r"residuals. Use 'quantile'"),
    ]
    return next((pattern for applies, pattern in listed if applies), None)
