"""The three-marker pbc2 model of Christoffersen et al., beside the table in their paper."""

import pandas as pd

import jointva as jv

# Estimates and standard errors from the paper's Gaussian variational approximation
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
    fit = model().fit("gva")
    print(fit.summary())
    rows = {key: (fit.params[key], paper[0], fit.bse[key], paper[1]) for key, paper in PAPER.items()}
    table = pd.DataFrame(rows, index=["estimate", "paper", "std err", "paper's std err"]).T
    print("\nBeside the paper's table\n")
    print(table.to_string(float_format="{:.3f}".format))


if __name__ == "__main__":
    main()
