"""A batch that a file retyped is drawn as if it had not been, or is refused."""

import numpy as np
import pandas as pd
import pytest

import mtdesign as mt
from tests.design.forging import saved, through_csv, through_stata
from tests.experiments import quietly


def households(n, start):
    rng = np.random.default_rng(start)
    return pd.DataFrame(
        {
            "id": [f"{start + i:04}" for i in range(n)],
            "x": rng.normal(size=n).round(3),
            "site": ["North", "South"] * (n // 2),
            "district": rng.choice(["01", "02", "10"], n),
            "visit": pd.Timestamp("2026-03-01")
            + pd.to_timedelta(rng.integers(0, 9, n), "D"),
            "is_poor": rng.random(n) < 0.5,
            "dose": rng.choice([0.1, 0.2], n),
            "grade": pd.Categorical(rng.choice([1, 2, 3], n)),
            "edu": pd.Categorical(
                rng.choice(["low", "mid", "high"], n), ["low", "mid", "high"], True
            ),
        }
    )


FIRST, LATER = households(48, 0), households(48, 100)
OPTIONS = {
    "match_on": "x + visit + is_poor + grade + I(edu > 'low') + I(district == '01')",
    "within": "site",
    "shares": {"North": [3, 1]},
    "id": "id",
}


@pytest.fixture(scope="module")
def design():
    return mt.randomize(FIRST, [0, 1], rng=1, **OPTIONS)


@pytest.mark.parametrize(
    "trip",
    [
        through_csv,
        lambda batch: through_csv(batch, dtype=str),
        lambda batch: through_stata(batch.astype({"dose": "float32"})),
        lambda batch: batch.assign(site=["north ", "SOUTH", " North", "South"] * 12),
        lambda batch: batch.assign(
            id=[int(i) if int(i) % 2 else i for i in batch.id],
            district=batch.district.astype(float),
            visit=batch.visit.dt.date,
        ),
    ],
)
def test_a_retyped_batch_gives_the_same_design(trip, design, tmp_path):
    expected, batch = design.extend(LATER, rng=2), trip(LATER)
    untouched = batch.copy()
    whole = design.extend(batch, rng=2)
    assert whole.frame.to_csv() == expected.frame.to_csv()
    assert batch.equals(untouched)
    new = whole.frame[48:]
    assert new.arm[new.site == "North"].mean() == 0.25
    loaded = mt.load_design(saved(whole, tmp_path))
    assert loaded.verify(pd.concat([FIRST, LATER]))
    assert loaded.verify(pd.concat([FIRST.astype(object), batch.astype(object)]))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (["0007", "0008"], [7, "43B"]),
        (["0007", "0008"], ["7", "43B"]),
        (["0007", "0008"], [7.0, 41.0]),
        ([7, 8], ["7.0", "43B"]),
        ([7, 8], pd.Categorical([" 7", "41"])),
        (["Jos\u00e9", "Ana"], ["Jose\u0301 ", "Eva"]),
        (["007", "7"], [7, 41]),
        ([2**60 + 1, 8], [str(2**60 + 1), "41"]),
        ([2**60 + 1, 8], [float(2**60), 41.0]),
        (["0007", "0008"], [41, "0041"]),
        ([7, 8], ["41", "041"]),
    ],
)
@pytest.mark.parametrize("role", ["id", "cluster", "index"])
def test_nobody_is_randomized_twice(old, new, role):
    first, later = pd.DataFrame({"key": old}), pd.DataFrame({"key": new})
    if role == "index":
        first, later = first.set_index("key").assign(x=1), later.set_index("key")
    option = {"cluster" if role == "cluster" else "id": "key"}
    design = quietly(mt.randomize, first, [0, 1], rng=0, **option)
    if role == "cluster" and 41 in (new[0], str(new[0]) == "41" and 41):
        # Two spellings within the batch are one cluster, with one arm.
        assert quietly(design.extend, later).frame.arm[2:].nunique() == 1
        return
    with pytest.raises(mt.DataError, match=r"already has|retyped|duplicates"):
        design.extend(later)


def test_long_ids_that_differ_are_new_and_other_case_is_flagged():
    design = mt.randomize(FIRST.assign(id=2**60 + np.arange(48)), [0, 1], id="id")
    ids = [str(2**60 + 48 + i) for i in range(48)]
    assert design.extend(LATER.assign(id=ids)).frame.id.diff()[1:].size == 95
    assert design.extend(LATER.assign(id=ids)).frame.id.dtype == np.int64
    design = mt.randomize(FIRST.assign(id="hh" + FIRST.id), [0, 1], id="id")
    with pytest.warns(mt.DesignWarning, match="only in case"):
        design.extend(LATER.assign(id="HH" + FIRST.id))


@pytest.mark.parametrize(
    ("batch", "message"),
    [
        (LATER.assign(site=[1, 2] * 24), "replace them by their labels"),
        (LATER.assign(site=["1", "2"] * 24), "replace them by their labels"),
        (LATER.assign(edu=LATER.edu.cat.codes), "replace them by their labels"),
        (LATER.assign(grade=LATER.edu), "Recode them as numbers"),
        (LATER.assign(dose=["0,1", "."] * 24), "Recode them as numbers"),
        (LATER.assign(is_poor="yes"), "True and False"),
        (LATER.assign(visit="01/02/2026"), "pd.to_datetime"),
        (LATER.assign(visit=24166), "pd.to_datetime"),
        (LATER.assign(visit=LATER.visit.dt.tz_localize("UTC")), "pd.to_datetime"),
        (LATER.rename(columns={"dose": "Dose"}), "Rename it"),
    ],
)
def test_what_cannot_be_read_for_certain_is_refused(batch, message, design):
    with pytest.raises(mt.DataError, match=message):
        design.extend(batch)


def test_a_label_that_was_read_as_missing_is_refused():
    first, later = (f.replace({"site": {"North": "None"}}) for f in (FIRST, LATER))
    design = mt.randomize(first, [0, 1], match_on="site + x", missing="indicator")
    with pytest.raises(mt.DataError, match="keep_default_na=False"):
        design.extend(through_csv(later))


@pytest.mark.parametrize(
    ("sites", "is_suspect"),
    [
        (["Nord", "South"], True),
        (["North", "Nrth"], True),
        (["North", "East"], False),
        (["South", "South"], False),
    ],
)
def test_a_stratum_that_may_have_lost_its_shares_is_flagged(sites, is_suspect, design):
    batch = LATER.assign(site=sites * 24)
    if is_suspect:
        with pytest.warns(mt.DesignWarning, match="new to the design"):
            design.extend(batch)
    else:
        assert set(design.extend(batch).frame.site) == {"North", "South", *sites}


def test_a_batchs_own_blocks_survive_conforming():
    def blocks(rows):
        return mt.match(rows, "x + visit", within="district")

    design = mt.randomize(FIRST, [0, 1], blocks=blocks(FIRST), id="id", rng=0)
    for batch in (through_csv(LATER), LATER.assign(site="north")):
        own = blocks(batch)
        whole = quietly(design.extend, batch, blocks=own, rng=0)
        numbers = whole.frame.block[48:] - design.frame.block.max()
        assert numbers.array.equals(own.labels.array)
        assert whole.verify(pd.concat([FIRST, LATER.assign(site=batch.site)]))


@pytest.mark.parametrize(
    "handle",
    [
        lambda frame: frame,
        lambda frame: frame.sort_values("x"),
        lambda frame: frame.sort_values("x", ignore_index=True),
        lambda frame: frame.set_index("id"),
    ],
)
def test_added_columns_stay_with_their_units(handle, tmp_path):
    design = mt.randomize(FIRST, [0, 1], id="id", rng=0)
    design.frame["phone"] = 2**60 + np.arange(48)
    design.frame["paid"] = FIRST.x > 0
    design.frame = handle(design.frame)
    whole = quietly(design.extend, LATER.assign(paid=False))
    loaded = mt.load_design(saved(whole, tmp_path))
    assert loaded.frame.phone[:48].tolist() == list(range(2**60, 2**60 + 48))
    assert loaded.frame.phone[48:].isna().all()
    assert loaded.frame.paid.tolist() == [*(FIRST.x > 0), *[False] * 48]
    assert whole.record["input"]["columns"] == list(FIRST)
    first = mt.load_design(quietly(saved, design, tmp_path)).frame
    assert first.paid.equals(FIRST.x > 0)


def test_added_columns_that_cannot_be_placed_are_not_guessed():
    design = mt.randomize(FIRST, [0, 1], rng=0)
    design.frame = design.frame.assign(paid=1).sort_values("x", ignore_index=True)
    with pytest.raises(mt.DataError, match="columns of your own"):
        design.extend(LATER)
