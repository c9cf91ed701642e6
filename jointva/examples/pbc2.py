"""Fits the three-marker pbc2 model of Christoffersen et al., and prints it beside the table in their paper."""

import pandas as pd

import jointva as jv

# (part, term): (estimate, standard error), from the paper's Gaussian variational approximation
PAPER = {
    ("bili", "Intercept"): (0.556, 0.088),
    ("bili", "year"): (0.202, 0.021),
    ("albumin", "Intercept"): (3.555, 0.032),
    ("albumin", "year"): (-0.125, 0.011),
    ("prothrombin", "Intercept"): (0.830, 0.019),
    ("prothrombin", "year"): (-0.058, 0.006),
    ("death", "age"): (0.047, 0.014),
    ("death", "value(bili)"): (0.896, 0.186),
    ("death", "value(albumin)"): (-1.662, 0.550),
    ("death", "value(prothrombin)"): (-2.058, 1.371),
}


def model() -> jv.JointModel:
    """Returns the paper's model of the placebo arm, in which death depends on three markers' current values."""
    pbc2 = jv.datasets.load_pbc2()
    return jv.JointModel(
        markers={
            "bili": "log(serBilir) ~ year + (year | id)",
            "albumin": "albumin ~ year + (year | id)",
            "prothrombin": "I((0.1 * prothrombin)^-4) ~ year + (year | id)",
        },
        events={"death": "Surv(years, status2) ~ age + bs(year, 11)"},
        data=pbc2[pbc2["drug"] == "placebo"],
        time="year",
        cov_resid="diagonal",
    )


def main() -> None:
    """Maximises the variational bound, as the paper does, and prints the summary and the comparison."""
    fit = model().fit("gva")
    print(fit.summary())

    rows = {
        key: (fit.params[key], paper_estimate, fit.bse[key], paper_std_err)
        for key, (paper_estimate, paper_std_err) in PAPER.items()
    }
    table = pd.DataFrame(rows, index=["estimate", "paper", "std err", "paper's std err"]).T
    print("\nBeside the paper's table\n")
    print(table.to_string(float_format="{:.3f}".format))


if __name__ == "__main__":
    main()
