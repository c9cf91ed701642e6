"""Fits of events alone agree with lifelines' parametric regressions."""

import numpy as np
import pytest
from small_cohort import cohort

import jointva as jv

lifelines = pytest.importorskip("lifelines")
pytestmark = [pytest.mark.oldest, pytest.mark.filterwarnings("ignore::lifelines.exceptions.StatisticalWarning")]


def subjects(late):
    deaths = cohort(150, late=late).deaths
    return deaths.assign(weight=1.0 + deaths["id"] % 3)


def our_fit(right, data, weighted, robust):
    event = {"death": f"Surv(start, stop, event) ~ {right}"}
    model = jv.JointModel(events=event, data=data, time="t", id="id", weights="weight" if weighted else None)
    return model.fit(cov_type="robust" if robust else "nonrobust")


def their_options(late, weighted):
    return {"entry_col": "start" if late else None, "weights_col": "weight" if weighted else None}


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
def test_weibull(late, weighted):
    data = subjects(late)
    fit = our_fit("x + g + log(t)", data, weighted, robust=False)
    theirs = lifelines.WeibullAFTFitter().fit(data, "stop", "event", formula="x + g", **their_options(late, weighted))
    assert fit.llf == pytest.approx(theirs.log_likelihood_, abs=1e-4)

    # Their log hazard is log(shape) + (shape - 1) log(t) - shape * (linear predictor).
    order = [("lambda_", "Intercept"), ("lambda_", "x"), ("lambda_", "g"), ("rho_", "Intercept")]
    *scale, log_shape = theirs.params_[order]
    shape, scale = np.exp(log_shape), np.array(scale)
    expected = np.append(-shape * scale + [log_shape, 0, 0], shape - 1)
    jacobian = np.diag([-shape] * 3 + [shape])
    jacobian[:3, 3] = -shape * scale + [1, 0, 0]
    covariance = jacobian @ theirs.variance_matrix_.loc[order, order].to_numpy() @ jacobian.T
    np.testing.assert_array_less(np.abs(fit.params - expected), 0.01 * fit.bse)
    np.testing.assert_allclose(fit.bse, np.sqrt(covariance.diagonal()), rtol=2e-3)


class Gompertz(lifelines.fitters.ParametricRegressionFitter):
    _fitted_parameter_names = ("level_", "rate_")

    def _cumulative_hazard(self, params, t, covariates):
        from autograd import numpy as anp

        rate = anp.dot(covariates["rate_"], params["rate_"])
        return anp.exp(anp.dot(covariates["level_"], params["level_"])) * anp.expm1(rate * t) / rate


# lifelines' sandwich does not treat weights as sampling weights, so the two are not compared together.
@pytest.mark.parametrize(
    ("late", "weighted", "robust"), [(True, True, False), (False, False, True), (True, False, True)]
)
def test_gompertz_with_a_time_varying_effect(late, weighted, robust):
    data = subjects(late)
    fit = our_fit("x + t + g:t", data, weighted, robust)
    theirs = Gompertz().fit(
        data,
        "stop",
        "event",
        regressors={"level_": "x", "rate_": "g"},
        initial_point={"level_": np.array([-1.0, 0.0]), "rate_": np.array([0.1, 0.0])},
        robust=robust,
        **their_options(late, weighted),
    )
    order = [("level_", "Intercept"), ("level_", "x"), ("rate_", "Intercept"), ("rate_", "g")]
    assert fit.llf == pytest.approx(theirs.log_likelihood_, abs=1e-4)
    np.testing.assert_array_less(np.abs(fit.params - theirs.params_[order].to_numpy()), 0.01 * fit.bse)
    np.testing.assert_allclose(fit.bse, theirs.standard_errors_[order], rtol=2e-3)
