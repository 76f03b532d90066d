"""Write the samples in this folder. Run it with release 0.2.0 on the path.

The firms are simulated. `estimates.json` has what that release estimated from each.
"""

import io
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl

import mtdesign as mt

assert mt.__version__ == "0.2.0"
warnings.simplefilter("ignore", mt.MtdesignWarning)
HERE = Path(__file__).parent
rng = np.random.default_rng(0)
firms = pd.DataFrame(
    {
        "firm": np.arange(41),
        "income": rng.normal(50, 10, 41).round(2),
        "profit": rng.normal(10, 3, 41).round(2),
        "school": rng.choice(["None", "Primary"], 41),
        "district": rng.choice(["01", "02"], 41),
        "size": pd.Categorical(rng.choice(["small", "big"], 41), ["small", "big"]),
        "visit": pd.Timestamp("2026-03-01")
        + pd.to_timedelta(rng.integers(0, 9, 41), "D"),
    }
)
pilot = firms[:20].assign(t=[0, 1] * 10)


def drawn(data=firms, **options):
    return mt.randomize(
        data, **{"arms": ["none", "cash"], "id": "firm"} | options, rng=7
    )


def through_csv(frame):
    text = io.StringIO(frame.to_csv(index=False))
    return pd.read_csv(text, keep_default_na=False, na_values=[""])


def squared(values):
    return values**2


pairs = drawn(match_on="np.log(income) + visit + size")
by_district = {"within": "district", "shares": {"01": [2, 1]}}
zoned = firms.assign(visit=firms.visit.dt.tz_localize("Africa/Nairobi"))
thirds = mt.match_from_pilot(
    firms, "profit ~ t + income", pilot, treated_fraction=1 / 3
)
old = HERE.with_name("format_1")
DESIGNS = {
    "pairs": pairs,
    "shares": drawn(match_on="income", within="school", shares={"None": [2, 1]}),
    "codes": drawn(**by_district),
    "clusters": drawn(firms.assign(town=firms.firm // 2), cluster="town"),
    "factorial": drawn(arms=None, factors=["loan", "advice"], match_on="income"),
    "pilot": drawn(blocks=thirds),
    "own_function": drawn(match_on="squared(income)"),
    "long_ids": drawn(firms.assign(firm=firms.firm + 2**60)),
    "polars": drawn(pl.from_pandas(zoned.drop(columns="size"))),
    # That release took the second batch's district 1 for a new one, without shares.
    "retyped_batch": drawn(firms[:21], **by_district).extend(
        through_csv(firms[21:]), rng=8
    ),
    "reopened_edited": mt.Design.from_record(
        pairs.frame.assign(income=firms.income.round()), pairs.record
    ),
    "reopened_bare": mt.Design.from_record(
        pairs.frame[["firm", "profit", "block", "arm"]], pairs.record
    ),
    "reopened_format_1": mt.Design.from_record(
        pd.read_csv(old / "counts.csv"), old / "counts.json"
    ),
}
estimates = {}
for name, design in DESIGNS.items():
    design.save(HERE / f"{name}.zip", overwrite=True)
    results = design.model("profit", design.frame[["firm", "profit"]]).fit()
    estimates[name] = results.summary_frame().iloc[:, :2].to_numpy().tolist()
(HERE / "estimates.json").write_text(json.dumps(estimates) + "\n")
