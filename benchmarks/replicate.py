"""Reproduce the papers' simulation tables through the public interface.

Writes the full tables to a Markdown file: each cell is ours ± its Monte Carlo error,
then the paper's figure. A cell in bold is more than 4 standard errors off, counting the
paper's error too.
"""

import argparse
import warnings
from contextlib import redirect_stdout
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import paper_models as models
import paper_tables as printed
from common import print_header, print_row, repeat, workers

import mtdesign as mt

OUTCOMES = {0: "y0", 1: "y1"}
SIZE_RANGES = (49, 449)


class Report:
    """Runs simulations, formats cells, and counts the ones that are off."""

    def __init__(self, pool, quick):
        self.pool, self.quick = pool, quick
        self.n_cells = self.n_off = 0

    def draws(self, full):
        return 30 if self.quick else full

    def subset(self, items):
        return list(items)[: 1 if self.quick else None]

    def simulate(self, population, designs, outcomes, n_draws, seed, **options):
        return mt.simulate(
            population,
            designs,
            outcomes,
            n_simulations=self.draws(n_draws),
            rng=np.random.SeedSequence(seed),
            executor=self.pool,
            **options,
        )

    def cell(self, ours, error, theirs, joint_error, form):
        is_off = abs(ours - theirs) > 4 * joint_error
        self.n_cells, self.n_off = self.n_cells + 1, self.n_off + is_off
        text = f"{ours:{form}} ± {error:{form}} ({theirs:{form}})"
        return f"**{text}**" if is_off else text

    def rate(self, ours, n_ours, theirs, n_theirs):
        pooled = (ours * n_ours + theirs * n_theirs) / (n_ours + n_theirs)
        joint = np.sqrt(pooled * (1 - pooled) * (1 / n_ours + 1 / n_theirs))
        error = np.sqrt(ours * (1 - ours) / n_ours)
        return self.cell(100 * ours, 100 * error, 100 * theirs, 100 * joint, ".1f")

    def measure(self, row, name, theirs, n_theirs):
        """Format one column of a row of `simulate`'s table."""
        if name != "length":
            return self.rate(row[name], row.n_simulations, theirs, n_theirs)
        joint = row.length_se * np.sqrt(1 + row.n_simulations / n_theirs)
        return self.cell(row.length, row.length_se, theirs, joint, ".3f")


def title(text):
    print(f"\n### {text}")


def tuples(report):
    arms = models.FACTORIAL_ARMS
    weights = {
        "a": (-0.5, -0.5, 0.5, 0.5),
        "b": (-0.5, 0.5, -0.5, 0.5),
        "a:b": (0.5, -0.5, -0.5, 0.5),
        "a at b = 1": (0, -1, 0, 1),
        "a at b = -1": (-1, 0, 1, 0),
    }
    designs = {
        "B-B": mt.Scheme("bernoulli"),
        "C": mt.Scheme("complete"),
        "MP-B": mt.Scheme("factor-pairs", "x", factor="a"),
        "MT": mt.Scheme("matched", "x"),
        "Large-2": mt.Scheme("strata", "x", n_strata=2),
        "Large-4": mt.Scheme("strata", "x", n_strata=4),
    }
    rerandomized = {"RE": mt.Scheme("rerandomized", "x")}
    tables = {}
    for model in report.subset(models.TUPLES_MODELS):
        run = partial(
            report.simulate,
            partial(models.tuples_model, model),
            outcomes={arm: f"y{place}" for place, arm in enumerate(arms)},
            seed=(1, models.number(model)),
            factors={"a": [-1, 1], "b": [-1, 1]},
            effects=dict(zip(arms, (0, 0.1, 0.2, 0.4), strict=True)),
            truth=dict.fromkeys(arms, 0),
            contrasts={
                name: dict(zip(arms, row, strict=True)) for name, row in weights.items()
            },
        )
        parts = run(designs, n_draws=1000), run(rerandomized, n_draws=300)
        tables[model] = {
            (d, term): row for part in parts for (d, _, term), row in part.iterrows()
        }

    title("Tuples paper, Table 3: mean squared error over that of matched tuples")
    others = [
        (place, name) for place, name in enumerate([*designs, "RE"]) if name != "MT"
    ]
    print_header("model", "effect", *(name for _, name in others))
    for (model, table), (place, term) in product(tables.items(), enumerate(weights)):
        base, cells = table["MT", term], []
        for column, name in others:
            rows = table[name, term], base
            ratio = rows[0].mse / base.mse
            # The designs share their populations, so these errors are a little large.
            own = np.array([row.mse_se / row.mse for row in rows])
            theirs = own * np.sqrt([row.n_simulations / 4000 for row in rows])
            errors = ratio * np.linalg.norm(own), ratio * np.linalg.norm([own, theirs])
            cells.append(
                report.cell(
                    ratio,
                    errors[0],
                    printed.TUPLES_3[models.number(model) - 1, place, column],
                    errors[1],
                    ".2f",
                )
            )
        print_row(model, term, *cells)
    tested = [name for name in designs if name != "MP-B"]
    for half, name in enumerate(("size", "power")):
        title(f"Tuples paper, Table 4: {name}, in percent")
        print_header("model", "effect", *tested)
        for (model, table), (place, term) in product(
            tables.items(), enumerate(weights)
        ):
            theirs = printed.TUPLES_4[models.number(model) - 1, place, half]
            print_row(
                model,
                term,
                *(
                    report.measure(table[d, term], name, t, 2000)
                    for d, t in zip(tested, theirs, strict=True)
                ),
            )


def cluster_rows(
    report, seed, model, on, with_size, sizes, procedures, measures, figures
):
    """Print a row for each size range and number of pairs, and for each measure."""
    for (i, size_range), (j, n_pairs) in report.subset(
        product(enumerate(SIZE_RANGES), enumerate(sizes))
    ):
        truth = models.cluster_truth(model, size_range)
        table = report.simulate(
            partial(models.cluster_model, model, n_pairs, size_range),
            {"pairs": mt.Scheme("matched", on, match_on_size=with_size)},
            OUTCOMES,
            600,
            (2, *seed, i, j),
            # For the power, the effect is 1/4 above the null.
            effects={1: truth[0] - truth[1] + 0.25} if "power" in measures else None,
            truth=truth,
            procedures=procedures,
            cluster="id",
            cluster_size="size",
        )
        for measure, theirs in zip(measures, figures[i, j], strict=True):
            cells = (
                report.measure(row, measure, t, 2000)
                for (_, row), t in zip(table.iterrows(), theirs, strict=True)
            )
            print_row(
                seed[0],
                on + " and size" * with_size,
                f"{500 - size_range} to 500",
                n_pairs,
                measure,
                *cells,
            )


def clusters(report):
    keys = ("table", "matched on", "sizes", "pairs", "measure")
    intervals = ("coverage", "length")
    title("Cluster paper, Tables 1 to 4: coverage, in percent, and length")
    print_header(*keys, "`exact`", "`CR`", "`PCVE`")
    for place, (model, with_size) in report.subset(
        enumerate(product((1, 2), (False, True)))
    ):
        figures = printed.CLUSTERS_1_TO_4[place]
        cluster_rows(
            report,
            (place + 1,),
            model,
            "x",
            with_size,
            (12, 100),
            ["exact", "CR", "PCVE"],
            intervals,
            figures,
        )
    title("Cluster paper, Tables 5 and 6: size and power, in percent")
    print_header(*keys, "randomization", "`CR`", "`PCVE`")
    for model, with_size in report.subset(product((1, 2), (0, 1))):
        figures = printed.CLUSTERS_5_AND_6[model - 1, with_size]
        cluster_rows(
            report,
            (model + 4, with_size),
            model,
            "x",
            bool(with_size),
            (12, 50),
            ["randomization", "CR", "PCVE"],
            ("size", "power"),
            figures,
        )
    title("Cluster paper, Tables 7 and 8: coverage, in percent, and length")
    print_header(*keys, "unadjusted", "adjusted on totals")
    procedures = {
        "unadjusted": {},
        "totals": {"covariates": "x + xn", "adjustment": "totals"},
    }
    for place, with_size in report.subset(enumerate((True, False))):
        figures = printed.CLUSTERS_7_AND_8[place]
        cluster_rows(
            report,
            (place + 7,),
            "adj",
            "h",
            with_size,
            (12, 100),
            procedures,
            intervals,
            figures,
        )


def pairs(report):
    procedures = [
        "HC0",
        "randomization-difference",
        "PCVE",
        "exact-contrast",
        "randomization",
    ]
    title("Dissertation, Table 1.1: size and power, in percent")
    print_header(
        "model",
        "measure",
        "two-sample",
        "naive randomization",
        "paired",
        "adjusted",
        "adjusted randomization",
    )
    for model in report.subset(range(1, 10)):
        table = report.simulate(
            partial(models.pairs_model, model),
            {
                "pairs": mt.Scheme(
                    "matched", "x1" if model <= 6 else "x1 + x2", metric="euclidean"
                )
            },
            OUTCOMES,
            1000,
            (3, model),
            effects={1: 0.25},
            truth={0: 0, 1: 0},
            procedures=procedures,
        )
        for measure, theirs in zip(
            ("size", "power"), printed.PAIRS_1_1[model - 1], strict=True
        ):
            print_row(
                model,
                measure,
                *(
                    report.measure(row, measure, t, 10_000)
                    for (_, row), t in zip(table.iterrows(), theirs, strict=True)
                ),
            )


EFFECTS = np.array([0, 0.01, 0.02, 0.04])
EUCLIDEAN = 3  # The column of MPeuc.


def pilot_rejections(rng, model):
    """Test under each design. An effect shifts the estimate and nothing else."""
    data, pilot = models.pilot_model(model, rng), models.pilot_experiment(model, rng)
    data = data.assign(
        g=models.pilot_index(model, data),
        by1=data.x1 > data.x1.median(),
        by2=data.x2 > data.x2.median(),
    )
    formula = "y ~ 0 + arm + x1 + x2"
    blockings = [
        mt.match(data, "g"),
        mt.match_from_pilot(data, formula, pilot, method="plugin"),
        mt.match_from_pilot(data, formula, pilot, method="penalized"),
        mt.match(data, "x1 + x2", metric="euclidean"),
        *(mt.match(data, column) for column in ("by1", "by2", "x1", "x2")),
    ]
    # The test is (2.38), but for MPeuc*, which has the adjusted test of Chapter 1.
    tests = [(blocking, "exact-sum") for blocking in blockings]
    rejections = []
    for blocking, cov_type in [*tests, (blockings[EUCLIDEAN], "exact-contrast")]:
        frame = mt.randomize(data, [0, 1], blocks=blocking, rng=rng).frame
        y = np.where(frame.arm, frame.y1, frame.y0)
        results = mt.MatchedTuplesModel(y, frame.arm, frame.block).fit(cov_type)
        low, high = results.conf_int().iloc[0]
        rejections.append((low + EFFECTS > 0) | (high + EFFECTS < 0))
    return np.transpose(rejections)


def pilots(report):
    title("Dissertation, Table 2.2: rejections, in percent")
    print_header(
        "model",
        "effect",
        "Oracle",
        "Plug-in",
        "Pen",
        "MPeuc",
        "by1",
        "by2",
        "MP1",
        "MP2",
        "MPeuc*",
    )
    n_draws = report.draws(500)
    for stream, model in report.subset(enumerate(models.PILOT_MODELS, 41)):
        rates = repeat(
            report.pool, pilot_rejections, n_draws, model, stream=stream
        ).mean(axis=0)
        for effect, ours, theirs in zip(
            EFFECTS, rates, printed.PILOTS_2_2[models.number(model) - 1], strict=True
        ):
            # The dissertation gives no count; its figures are multiples of 1 in 10,000.
            print_row(
                model,
                f"{effect:g}",
                *(
                    report.rate(o, n_draws, t, 10_000)
                    for o, t in zip(ours, [*theirs, theirs[EUCLIDEAN]], strict=True)
                ),
            )


def strata(report):
    procedures = {
        name: {"method": name}
        for name in ("SAT-nonrobust", "SAT-HC1", "exact", "FE-nonrobust", "FE-HC1")
    }
    procedures["fixed-effects"] = {"estimator": "fixed-effects"}
    varying = (20, 25, 30, 35, 40, 60, 65, 70, 75, 80)
    for place, (table_number, treated) in report.subset(
        enumerate(((1, (30,) * 10), (5, varying)))
    ):
        title(f"Stratified paper, Table {table_number}: size and power, in percent")
        print_header(
            "model", "assignment", "measure", *(f"`{name}`" for name in procedures)
        )
        options = {
            "within": "stratum",
            "shares": {s: [100 - t, t] for s, t in enumerate(treated)},
        }
        designs = {
            "SRS": mt.Scheme("bernoulli", **options),
            "SBR": mt.Scheme("complete", **options),
        }
        for model in report.subset(models.STRATA_MODELS):
            table = report.simulate(
                partial(models.strata_model, model),
                designs,
                OUTCOMES,
                1000,
                (5, table_number, models.number(model)),
                effects={1: 0.2},
                truth={0: 0, 1: 0},
                procedures=procedures,
            )
            for (i, design), (j, measure) in product(
                enumerate(designs), enumerate(("size", "power"))
            ):
                rows = zip(
                    table.loc[design].iterrows(),
                    printed.STRATA_1_AND_5[place, models.number(model) - 1, i, j],
                    strict=True,
                )
                print_row(
                    model,
                    design,
                    measure,
                    *(report.measure(row, measure, t, 10_000) for (_, row), t in rows),
                )


STUDIES = {study.__name__: study for study in (tuples, clusters, pairs, pilots, strata)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--quick", action="store_true", help="30 draws of each table's first setting"
    )
    parser.add_argument("--only", nargs="+", choices=STUDIES, default=list(STUDIES))
    parser.add_argument("--output", type=Path, default=Path("replication-tables.md"))
    arguments = parser.parse_args()
    # The stratified paper's designs have tiny strata and unequal shares on purpose.
    for expected in ("The replications gave", ".* replications of 'SRS' could not"):
        warnings.filterwarnings("ignore", expected, mt.MtdesignWarning)
    with workers() as pool, arguments.output.open("w", encoding="utf-8") as file:
        for name in arguments.only:
            report = Report(pool, arguments.quick)
            with redirect_stdout(file):
                STUDIES[name](report)
            print(
                f"{name}: {report.n_off} of {report.n_cells} cells are more than 4 "
                "standard errors off."
            )
    print(f"The tables are in {arguments.output}.")


if __name__ == "__main__":
    main()
