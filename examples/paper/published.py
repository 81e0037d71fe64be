"""Figures as printed in A. Huang, Statistical Modelling 17(6), 2017.

A column holds the coefficients, their standard errors or |t|, the dispersion, and the
log-likelihood or AIC. None stands where the paper has no fit.
"""

from typing import NamedTuple


class Column(NamedTuple):
    estimates: str
    spreads: str
    dispersion: float
    fit: float


_PROGRAM = "C(prog, Treatment('General'))[T.{}]"
TABLE_1_TERMS = {
    "intercept": "Intercept",
    "male": "gender[T.male]",
    "academic": _PROGRAM.format("Academic"),
    "vocational": _PROGRAM.format("Vocational"),
    "math": "math",
}
TABLE_1 = {
    "CMP-mu": Column("2.715 -.215 -.425 -1.254 -.006", ".190 .117 .170 .190 .002", 0.020, -864.5),
    "NB": Column("2.707 -.211 -.425 -1.253 -.006", ".204 .122 .182 .200 .002", 1.047, -864.2),
    "GP": Column("2.673 -.194 -.421 -1.248 -.006", ".238 .129 .216 .228 .003", 0.292, -870.9),
    "CMP": Column(".018 -.035 -.050 -.232 -.001", ".057 .018 .020 .041 .000", 0.021, -864.0),
    "hP": Column("2.727 -.217 -.431 -1.261 -.006", ".180 .116 .161 .185 .002", 467.024, -863.9),
    "GC": None,
}

# Percent of rejections at the levels 1, 5 and 10%, by sample size.
TABLE_2 = {
    "CMP-mu": {50: (1.5, 7.9, 15.5), 100: (1.5, 6.7, 12.2), 314: (1.4, 6.1, 12.3)},
    "NB": {50: (1.5, 8.2, 16.4), 100: (1.4, 6.5, 12.0), 314: (1.0, 5.1, 10.5)},
}
TABLE_2_RUNS = 5000

TABLE_3_TERMS = {
    "intercept": "Intercept",
    **{
        name: name
        for name in ("leglrest", "rearest", "finrest", "whtknght", "bidprem", "insthold", "size")
    },
    "size^2": "I(size ** 2)",
    "regulatn": "regulatn",
}
TABLE_3 = {
    "CMP-mu": Column(
        ".990 .268 -.173 .068 .481 -.685 -.368 .179 -.008 -.038",
        "2.27 2.18 1.12 .39 3.66 2.23 1.06 3.77 3.05 .29",
        1.754,
        -180.1,
    ),
    "GP": Column(
        ".939 .265 -.178 .067 .483 -.646 -.375 .182 -.008 -.030",
        "1.83 1.82 .97 .33 3.14 1.79 .92 3.27 2.75 .20",
        -0.021,
        -184.6,
    ),
    "CMP": Column(
        "1.836 .389 -.297 .112 .707 -1.015 -.532 .275 -.012 -.039",
        "2.55 2.04 1.24 .42 3.38 2.13 1.02 3.30 2.79 .20",
        1.727,
        -180.4,
    ),
    "hP": Column(
        "1.033 .246 -.276 .107 .492 -.704 -.390 .179 -.008 -.010",
        "2.61 2.18 1.87 .65 4.41 2.51 1.17 4.03 3.25 .07",
        -2.624,
        -170.2,
    ),
    "GC": None,
}

# AIC for the predictors I to V.
TABLE_4 = {
    "CMP-mu": (548.96, 520.96, 520.20, 456.48, 440.82),
    "GP": (545.22, 514.92, 514.28, 460.32, 453.75),
    "CMP": (None, 520.92, 520.18, 456.40, 440.50),
    "hP": (558.12, 541.84, 542.32, 520.28, 522.42),
    "GC": (548.79, 520.70, 519.96, 456.29, 440.77),
}

STAGES = ("vegetative", "flower bud", "blossom", "fig", "cotton boll")
TABLE_5_TERMS = {"intercept": "Intercept"} | {
    f"{stage}, {label}": f"stages[{stage}]:{term}"
    for stage in STAGES
    for label, term in (("def", "defol"), ("def^2", "I(defol ** 2)"))
}
TABLE_5 = {
    "CMP-mu": Column(
        "2.190 .436 -.805 .288 -.486 -1.249 .680 .351 -1.290 .009 -.020",
        "74.6 1.82 2.96 1.22 1.85 4.41 2.13 1.33 4.08 .04 .08",
        4.86,
        440.82,
    ),
    "GP": Column(
        "2.200 .413 -.796 .240 -.443 -1.366 .796 .078 -.938 -.023 .002",
        "74.2 1.66 2.64 1.01 1.61 3.66 1.87 .26 2.46 .10 .01",
        -0.06,
        453.75,
    ),
    "CMP": Column(
        "10.895 2.019 -3.724 1.343 -2.265 -5.748 3.133 1.596 -5.894 .038 -.090",
        "7.76 1.77 2.78 1.21 1.81 3.88 2.08 1.30 3.66 .03 .08",
        4.88,
        440.50,
    ),
    "hP": Column(
        "2.196 .617 -1.020 .090 -.268 -1.202 .621 .370 -1.347 -.245 .257",
        "36.9 1.28 1.88 .17 .50 2.18 1.00 .71 2.19 .51 .49",
        0.029,
        522.43,
    ),
    "GC": Column(
        "2.234 .412 -.763 .274 -.464 -1.182 .645 .320 -1.199 .007 -.018",
        "79.7 1.81 2.95 1.22 1.85 4.43 2.15 1.28 4.04 .03 .08",
        5.112,
        440.77,
    ),
}
