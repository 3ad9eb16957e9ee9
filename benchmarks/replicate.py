"""Table 1 of Sant'Anna, Program Evaluation with Right-Censored Data. Run with `make replicate`.

Each cell is our bias ± its Monte Carlo error / our RMSE (the paper's bias), in points, that is,
times 100. It is bold where the two biases differ by over three standard errors of their
difference, taking the paper's 1,000 runs to be as noisy as ours.
"""

import numpy as np
from runs import arguments, header, repeat, row, study_of

import km2s
from km2s.functionals import Mean, Quantile
from km2s.nuisance import SeriesLogit

OBJECTS = {"E(Y₁)": 1, "E(Y₀)": 0, "median Y₁": 1, "median Y₀": 0, "ATE": 1, "QTE(0.5)": 1}
COLUMNS = [(0.0, "2SKM"), *((c, e) for c in (0.1, 0.3) for e in ("2SKM", "Ignore", "Uncens"))]
# The biases that the paper reports, for each design: a row an object, in the order of COLUMNS.
PAPER = {
    1: [
        [0.08, -0.07, -13.03, -16.61, -1.37, -42.03, -56.5],
        [0.09, -0.32, -3.71, -7.62, -0.24, -11.72, -29.5],
        [-0.14, -0.07, -16.76, -13.1, -0.63, -50.03, -50.26],
        [-0.08, -0.17, -0.47, -12.34, -0.4, -1, -38.98],
        [0, 0.25, -9.32, -9, -1.13, -30.31, -27.01],
        [-0.06, 0.1, -16.29, -0.76, -0.24, -49.03, -11.28],
    ],
    2: [
        [-0.19, -0.13, -17.86, -25.74, -2.81, -54.1, -79.8],
        [-0.17, -0.15, -3.58, -7.57, -0.55, -11.97, -29.87],
        [-0.69, -0.53, -22.19, -23.23, -2.05, -57.88, -78.66],
        [-0.41, -0.55, -0.81, -13.25, -0.74, -1.2, -39.15],
        [-0.01, 0.02, -14.29, -18.16, -2.26, -42.13, -49.93],
        [-0.28, 0.02, -21.38, -9.98, -1.31, -56.69, -39.5],
    ],
    3: [
        [0.12, -0.28, -23.16, -36.44, -4.58, -69.79, -113.51],
        [-0.06, -0.03, -5.04, -10.87, -0.89, -17.73, -43.95],
        [0, -0.77, -24.89, -36.74, -2.4, -60.71, -112.99],
        [-0.14, -0.22, -0.55, -18.46, -0.89, -1.35, -55.52],
        [0.18, -0.25, -18.11, -25.58, -3.69, -52.06, -69.57],
        [0.014, -0.55, -24.34, -18.28, -1.51, -59.36, -57.46],
    ],
    4: [
        [-0.2, 0.05, -25.77, -41.6, -6.88, -77.34, -127.54],
        [0, -0.16, -5.11, -11.04, -1.34, -18, -44.39],
        [-0.95, -0.72, -26.43, -42.17, -4.29, -63.28, -126.18],
        [-0.26, -0.39, -0.68, -19.11, -1.1, -1.37, -55.42],
        [-0.21, 0.21, -20.66, -30.56, -5.54, -59.33, -83.15],
        [-0.69, -0.33, -25.75, -23.06, -3.19, -61.91, -70.76],
    ],
}


def run(seed, design, censored, estimator):
    data = km2s.simulate.paper(design, 1000, censored=censored, rng=[seed, design]).data
    if estimator == "Uncens":
        data = {name: values[data["event"] == 1] for name, values in data.items()}
    elif estimator == "Ignore":
        data = {**data, "event": np.ones(1000)}
    study = study_of(data, propensity=SeriesLogit(degree=3), normalize=False)
    mean, median = study.effects([Mean(), Quantile(0.5)], inference=None)
    results = [mean.treated, mean.control, median.treated, median.control, mean, median]
    return [result.estimate for result in results]


def cell(errors, published):
    undefined, errors = np.isnan(errors).sum(), errors[~np.isnan(errors)]
    bias, spread = errors.mean(), errors.std(ddof=1)
    rmse = (errors**2).mean() ** 0.5
    text = f"{bias:.1f} ± {spread / len(errors) ** 0.5:.1f} / {rmse:.0f} ({published:.1f})"
    differs = abs(bias - published) > 3 * spread * (1 / len(errors) + 1 / 1000) ** 0.5
    return (f"**{text}**" if differs else text) + (f" [{undefined} undefined]" if undefined else "")


if __name__ == "__main__":
    options = arguments(__doc__)
    for design, table in PAPER.items():
        errors = [
            100 * (np.array(repeat(run, options, design, *c)) - list(OBJECTS.values()))
            for c in COLUMNS
        ]
        header(f"Design {design}", *(f"{name}, {share:.0%}" for share, name in COLUMNS))
        for i, name in enumerate(OBJECTS):
            row(
                name,
                *(cell(found[:, i], value) for found, value in zip(errors, table[i], strict=True)),
            )
