"""Write the samples in this folder. Run it with release 0.1.0 on the path.

The firms are simulated. `estimates.json` has what that release estimated from each.
"""

import json
import warnings
from pathlib import Path

import mtdesign as mt

assert mt.__version__ == "0.1.0"
warnings.simplefilter("ignore", mt.MtdesignWarning)
HERE = Path(__file__).parent
data = mt.datasets.baseline(37).sample(frac=1, random_state=0).reset_index(drop=True)
data = data.drop(columns="sector").assign(old=(data.age > data.age.median()) * 1)
pilot = mt.datasets.baseline(24, rng=1).assign(t=[0, 1] * 12)
thirds = mt.match_from_pilot(data, "profit ~ t + income", pilot, treated_fraction=1 / 3)
CALLS = {
    "pairs": (data, {"arms": ["None", "Cash"], "match_on": "income + age"}),
    "counts": (data, {"arms": {0: 2, 1: 1}, "match_on": "income"}),
    "strata": (
        data,
        {"arms": [0, 1], "within": ["region", "old"], "shares": {("north", 1): [2, 1]}},
    ),
    "factorial": (
        data,
        {
            "factors": ["loan", "advice"],
            "match_on": "income",
            "leftovers": "unassigned",
        },
    ),
    "clusters": (
        data.assign(town=data.firm // 2),
        {"arms": [False, True], "match_on": "income", "cluster": "town"},
    ),
    "own_blocks": (
        data.assign(block="b" + (data.firm % 6).astype(str)),
        {"arms": ["none", "cash"], "blocks": "block", "id": None},
    ),
    "pilot": (data, {"arms": ["none", "cash"], "blocks": thirds}),
}
estimates = {}
for name, (frame, options) in CALLS.items():
    design = mt.randomize(frame, rng=7, **{"id": "firm"} | options)
    design.frame.to_csv(HERE / f"{name}.csv", index=False)
    (HERE / f"{name}.json").write_text(json.dumps(design.record) + "\n")
    results = design.model("profit").fit()
    estimates[name] = results.summary_frame().iloc[:, :2].to_dict("split")
(HERE / "estimates.json").write_text(json.dumps(estimates) + "\n")
