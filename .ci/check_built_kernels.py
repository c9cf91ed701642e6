"""Fails unless the installed package came with its kernels, and they run: ``python .ci/check_built_kernels.py``."""

import jointva as jv
from jointva.kernels.building import all_kernels
from jointva.kernels.machine_code.cache import BUILT_FOLDER
from jointva.kernels.machine_code.processors import all_levels

kernels = all_kernels()
n_expected = len(all_levels()) * sum(len(kernel.signatures) for kernel in kernels)
assert len(list(BUILT_FOLDER.glob("*.kernel"))) == n_expected, f"{BUILT_FOLDER} lacks some kernels"

liver = jv.Marker("I(hepatomegaly == 'Yes') ~ year + (1 | id)", family="binomial")
for marker in ("log(serBilir) ~ year + (year | id)", liver):
    fit = jv.JointModel(marker, "Surv(years, status2) ~ age", jv.datasets.load_pbc2(), time="year").fit(n_threads=1)
    assert fit.converged
    assert fit.predict_risk(landmark=2, times=[5])["risk"].between(0, 1).all()
assert not any(kernel.n_compiled for kernel in kernels), "a kernel was compiled"
