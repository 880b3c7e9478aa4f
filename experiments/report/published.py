"""Other people's figures."""

# Gao, Gao, Hu and Zhu. By d or n: (European, Bermudan, their Bermudan benchmark).
TABLE1 = {
    1: (6.9317, 7.12, "[6.92, 7.08]"),
    5: (3.3058, 3.37, "[3.29, 3.35]"),
    10: (2.3758, 2.42, "[2.35, 2.40]"),
    20: (1.7033, 1.73, "[1.59, 1.72]"),
    50: (1.0876, 1.10, ""),
}
TABLE2 = {
    2: (1.7406, None, ""),
    5: (1.7162, None, ""),
    10: (1.7085, 1.82, "[1.59, 1.72]"),
    20: (1.7043, 1.79, "[1.59, 1.72]"),
    50: (1.7018, 1.77, "[1.59, 1.72]"),
    100: (1.7014, 1.76, "[1.59, 1.72]"),
    150: (1.7002, 1.75, "[1.59, 1.72]"),
    200: (1.7010, 1.73, "[1.59, 1.72]"),
}
TABLE3 = {
    5: (4.6343, 4.66, "[4.44, 4.65]"),
    10: (3.6305, 3.65, "[3.38, 3.63]"),
    20: (2.9467, 2.96, ""),
    50: (2.3840, 2.40, "[1.66, 2.37]"),
}
TABLE3_FORWARD = {5: 4.64, 10: 3.6312, 20: 2.9477, 50: 2.3859}

# Becker, Cheridito and Jentzen, Deep optimal stopping (2019): 95% intervals of the max-call.
MAX_CALL = {
    "20%": {
        2: (13.880, 13.910),
        5: (26.138, 26.174),
        20: (51.549, 51.803),
        100: (83.357, 83.862),
        500: (116.210, 116.685),
    },
    "asymmetric": {5: (37.940, 38.014), 50: (227.247, 228.605)},
}

# The same paper, Table 3, by (d, correlation), and Table 4, by the Hurst parameter.
CONVERTIBLE = {
    (5, 0.6): (94.837, 94.894),
    (30, 0.6): (86.041, 86.180),
    (30, 0.1): (71.830, 72.760),
}
OTHER_CONTRACTS = {
    ("fractional", 0.1): "[1.048, 1.050]",
    ("fractional", 0.7): "[0.205, 0.208]",
    # Rasmussen (2005), at second hand: lower and upper estimates, with no errors.
    ("asian", 36): "4.6135, 4.6215",
    ("asian", 44): "1.8863, 1.8977",
    # Ciocan and Misic, Interpretable optimal stopping: lower bounds.
    ("up-and-out", 4): "above 43.08 ± 0.02",
    ("up-and-out", 16): "above 54.62 ± 0.01",
}
